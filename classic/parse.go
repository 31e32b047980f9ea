package classic

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

// maxTextSize has room for the longest filter as tcpdump lists it, in UTF-16.
const maxTextSize = 8 << 20

// Parse reads a filter as tcpdump prints it with -d, -dd or -ddd, or as iptables
// and tc take it, with commas between the instructions. It accepts UTF-16, any
// line ends, either case and comments. It does not validate the filter. A
// mistake is an error of the asm package's type, with its line and column.
func Parse(source string) (Filter, error) {
	if len(source) > maxTextSize {
		return nil, fmt.Errorf("the filter's text has more than the limit of %d MiB", maxTextSize>>20)
	}
	lines := meaningfulLines(usertext.Decode([]byte(source)))
	switch {
	case len(lines) == 0:
		return nil, errors.New("the filter has no instructions")
	case strings.ContainsAny(strings.TrimSpace(lines[0].code)[:1], `0123456789"'`):
		return parseCounted(lines)
	case strings.Contains(lines[0].code, "{"), strings.Contains(lines[0].code, "="):
		return parseArray(lines)
	}
	return parseListing(lines)
}

// A line has its comments blanked out, so that offsets still match the original.
type line struct {
	usertext.Line
	code string
}

// comment does not match "#" before a number or a length, where it marks a constant.
var comment = regexp.MustCompile(`(?s:/\*.*?\*/)|(?m:(//|;|^[ \t]*#|#[ \t#]|#$).*)`)

// chatter matches what tcpdump writes to standard error, which gets pasted too.
var chatter = regexp.MustCompile(`(?i)^\s*(warning:|reading\s+from\s+file)\s`)

func meaningfulLines(source string) []line {
	blanked := comment.ReplaceAllStringFunc(usertext.PlainSpaces(source), func(s string) string {
		blank := []byte(s)
		for i, c := range blank {
			if c != '\n' {
				blank[i] = ' '
			}
		}
		return string(blank)
	})
	var lines []line
	for l := range usertext.Lines(source) {
		code := blanked[:len(l.Text)]
		blanked = blanked[min(len(code)+1, len(blanked)):]
		if strings.TrimSpace(code) != "" && !chatter.MatchString(code) {
			lines = append(lines, line{l, code})
		}
	}
	return lines
}

// A word is a field of a line.
type word struct {
	usertext.Field
	line usertext.Line
}

func (w word) errorf(format string, args ...any) error {
	return w.line.Errorf(w.Offset, format, args...)
}

// number reads a decimal or hex number of the given width. One of 32 bits may be
// negative, since tcpdump prints some so.
func (w word) number(bits int) (uint32, error) {
	digits, base := strings.ToLower(w.Text), 10
	if strings.HasPrefix(strings.TrimPrefix(digits, "-"), "0x") {
		base = 0
	}
	n, err := strconv.ParseInt(digits, base, 64)
	switch {
	case errors.Is(err, strconv.ErrSyntax):
		return 0, w.errorf("%q is not a number", w.Text)
	case n>>bits != 0 && (bits != 32 || n > 0 || n < math.MinInt32):
		return 0, w.errorf("%s does not fit in %d bits", w.Text, bits)
	}
	return uint32(n), nil
}

// instruction reads the four numbers of an instruction.
func instruction(words []word) (bpf.RawInstruction, error) {
	var fields [4]uint32
	if len(words) != len(fields) {
		return bpf.RawInstruction{}, words[0].errorf("an instruction has 4 numbers (code, jt, jf and k), but this has %d", len(words))
	}
	for i, bits := range []int{16, 8, 8, 32} {
		var err error
		if fields[i], err = words[i].number(bits); err != nil {
			return bpf.RawInstruction{}, err
		}
	}
	return bpf.RawInstruction{Op: uint16(fields[0]), Jt: uint8(fields[1]), Jf: uint8(fields[2]), K: fields[3]}, nil
}

// groups splits lines into words, and those into groups, which end with a line
// or at the character end.
func groups(lines []line, end, separators string) [][]word {
	var all [][]word
	for _, l := range lines {
		offset := 0
		for part := range strings.SplitSeq(l.code, end) {
			var group []word
			for field := range usertext.Fields(part, separators) {
				field.Offset += offset
				group = append(group, word{field, l.Line})
			}
			if offset += len(part) + len(end); group != nil {
				all = append(all, group)
			}
		}
	}
	return all
}

func instructions(groups [][]word) (Filter, error) {
	filter := make(Filter, len(groups))
	for i, group := range groups {
		var err error
		if filter[i], err = instruction(group); err != nil {
			return nil, err
		}
	}
	return filter, nil
}

// parseCounted reads -ddd and the comma form: a count, then the instructions.
func parseCounted(lines []line) (Filter, error) {
	all := groups(lines, ",", `"'`)
	if len(all) == 0 || len(all[0]) != 1 {
		return nil, lines[0].Errorf(0, "expected the number of instructions first, as tcpdump -ddd prints it")
	}
	count, err := all[0][0].number(32)
	if err != nil {
		return nil, err
	}
	filter, err := instructions(all[1:])
	if err == nil && uint32(len(filter)) != count {
		return nil, all[0][0].errorf("the count is %d, but %d instructions follow: the filter may be cut short", count, len(filter))
	}
	return filter, err
}

// parseArray reads -dd, with or without the C declaration around it.
func parseArray(lines []line) (Filter, error) {
	if i := strings.Index(lines[0].code, "="); i >= 0 {
		lines[0].code = strings.Repeat(" ", i+1) + lines[0].code[i+1:]
	}
	return instructions(groups(lines, "}", "{,"))
}
