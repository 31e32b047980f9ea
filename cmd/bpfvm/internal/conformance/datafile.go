package conformance

import (
	"encoding/binary"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/isa"
)

// A Test is one of bpf_conformance's files. Its sections start with "-- name", and give a program, its input and what it must do.
type Test struct {
	Memory []byte

	// Result is the r0 that the program must give, if HasResult. If Fails, the
	// program must be refused or fault instead.
	Result           uint64
	HasResult, Fails bool

	raw      []byte
	assembly string // padded with blank lines, so that their numbers are the file's
}

var sectionNames = []string{"asm", "raw", "mem", "result", "error", "c", "no register offset"}

var programHeader = regexp.MustCompile(`(?im)^[\pZ\t]*--[\pZ\t]*(asm|raw)\b`)

// IsTest reports whether decoded text looks like a test file.
func IsTest(source string) bool {
	return strings.Contains(source, "--") && programHeader.MatchString(source)
}

// Parse reads decoded text.
func Parse(source string) (*Test, error) {
	f := new(Test)
	var assembly strings.Builder
	var section string
	seen := map[string]usertext.Line{}
	for line := range usertext.Lines(source) {
		content := strings.TrimSpace(line.Uncommented())
		header, isHeader := strings.CutPrefix(content, "--")
		header = strings.ToLower(strings.Join(strings.Fields(header), " "))
		var err error
		switch known := slices.Contains(sectionNames, header); {
		case isHeader && known:
			if first, again := seen[header]; again {
				return nil, line.Errorf(0, "this section already began on line %d", first.Number)
			}
			section, seen[header] = header, line
		case isHeader && section != "c": // where "--i;" is code
			err = line.Errorf(strings.Index(line.Text, "--"), "unknown section %q%s", header, usertext.Suggest(header, slices.Values(sectionNames)))
		case section == "asm":
			assembly.WriteString(line.Text)
		case content != "":
			err = f.read(section, line, content)
		}
		if err != nil {
			return nil, err
		}
		assembly.WriteByte('\n')
	}
	_, f.Fails = seen["error"]
	f.assembly = assembly.String()
	switch result, hasResult := seen["result"]; {
	case hasResult && f.Fails:
		return nil, result.Errorf(0, `a test has either "-- result" or "-- error"`)
	case hasResult && !f.HasResult:
		return nil, result.Errorf(0, "no number follows")
	case f.raw == nil && strings.TrimSpace(f.assembly) == "":
		return nil, errors.New(`there is no program: add "-- asm" or "-- raw", and its instructions`)
	}
	return f, nil
}

// read takes in a line of a section other than asm.
func (f *Test) read(section string, line usertext.Line, content string) (err error) {
	offset := strings.Index(line.Text, content)
	switch section {
	case "":
		return line.Errorf(offset, `expected a section, such as "-- asm"`)
	case "mem":
		f.Memory, err = line.AppendHex(f.Memory, nil)
	case "raw":
		if word, ok := number(content); ok && (len(content) != 16 || strings.ContainsAny(content, "xX")) {
			f.raw = binary.LittleEndian.AppendUint64(f.raw, word)
		} else if f.raw, err = line.AppendHex(f.raw, binary.LittleEndian); err == nil && len(f.raw)%isa.SlotSize != 0 {
			err = line.Errorf(offset, "expected a 64-bit word or eight bytes")
		}
	case "result":
		result, ok := number(content)
		if !ok || f.HasResult {
			return line.Errorf(offset, "expected one 64-bit number, in decimal or after 0x")
		}
		f.Result, f.HasResult = result, true
	}
	return err
}

func number(s string) (uint64, bool) {
	base := 10
	if strings.Contains(strings.ToLower(s), "0x") {
		base = 0
	}
	if n, err := strconv.ParseInt(s, base, 64); err == nil {
		return uint64(n), true
	}
	n, err := strconv.ParseUint(s, base, 64)
	return n, err == nil
}

// Object returns the program: the raw one, if there are both. name is the file's.
func (f *Test) Object(name string) (*object.Object, error) {
	if f.raw != nil {
		code, err := isa.Decode(f.raw, isa.LittleEndian)
		return object.FromCode(code, isa.LittleEndian), err
	}
	unit, err := assembler.Assemble(f.assembly)
	if err != nil {
		return nil, err
	}
	return unit.Link(name)
}
