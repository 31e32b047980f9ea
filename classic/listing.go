package classic

import (
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/bpf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/isa"
)

// String returns the filter as tcpdump -d prints it.
func (f Filter) String() string {
	var b strings.Builder
	for at, ins := range f {
		form, known := forms[ins.Op]
		k, next := strconv.Itoa(int(int32(ins.K))), f.successors(at)
		switch op := form.op; {
		case !known:
			form, k = unknownForm, fmt.Sprintf("%#x", ins.Op)
		case op == isa.Jump:
			k = strconv.FormatInt(next[0], 10)
		case form.operand == absolute && ancillaryNames[ins.K] != "":
			k = ancillaryNames[ins.K]
		case op == isa.Mov, op == isa.And, op == isa.Or, op == isa.Xor, op.IsCondition():
			k = fmt.Sprintf("%#x", ins.K)
		}
		operand := string(form.operand)
		if form.operand != length {
			operand = strings.Replace(operand, "k", k, 1)
		}
		if form.op.IsCondition() {
			operand = fmt.Sprintf("%-16s jt %d\tjf %d", operand, next[0], next[1])
		}
		fmt.Fprintf(&b, "(%03d) %-8s %s\n", at, form.name, operand)
	}
	return b.String()
}

var unknownForm = form{name: "unimp", operand: target}

// listingLine splits a line of -d into its number, name, operand and two targets.
var listingLine = regexp.MustCompile(`(?i)^\s*(?:\(\s*(\d+)\s*\))?\s*(\w*)\s*(.*?)(?:\s+jt\s+(\S+)\s+jf\s+(\S+))?\s*$`)

// operandPatterns match each way of addressing. The group is the constant.
var operandPatterns = sync.OnceValue(func() map[operand]*regexp.Regexp {
	const k = `(-?\d\w*)`
	patterns := map[operand]*regexp.Regexp{}
	for operand, pattern := range map[operand]string{
		none: `a?`, fromX: `x`, length: `#?(?:pkt)?len`, constant: `#` + k, target: k, scratch: `m \[ ` + k + ` \]`,
		absolute: `\[ (-?\w+) \]`, indexed: `\[ x \+ ` + k + ` \]`, headerLength: `4 \* \( \[ ` + k + ` \] & (?:0xf|15) \)`,
	} {
		patterns[operand] = regexp.MustCompile(`(?i)^` + strings.ReplaceAll(pattern, " ", `\s*`) + `$`)
	}
	return patterns
})

// parseListing reads -d.
func parseListing(lines []line) (Filter, error) {
	filter := make(Filter, len(lines))
	for at, l := range lines {
		m := listingLine.FindStringSubmatchIndex(l.code)
		var words [5]word
		for i := range words {
			from, to := max(m[2*i+2], 0), max(m[2*i+3], 0)
			words[i] = word{usertext.Field{Text: l.code[from:to], Offset: from}, l.Line}
		}
		// Jumps give these numbers, so a line that is added or lost would misdirect them.
		if n, err := strconv.Atoi(words[0].Text); words[0].Text != "" && (err != nil || n != at) {
			return nil, words[0].errorf("this is instruction %d, not %s: a line is missing or repeated", at, words[0].Text)
		}
		var err error
		if filter[at], err = listedInstruction(at, words[1], words[2], words[3], words[4]); err != nil {
			return nil, err
		}
	}
	return filter, nil
}

func listedInstruction(at int, name, operand, jt, jf word) (ins bpf.RawInstruction, err error) {
	var k word
	if ins.Op, k, err = findOpcode(name, operand); err != nil {
		return ins, err
	}
	form := forms[ins.Op]
	if ins.K, err = constantOf(form, k); err != nil {
		return ins, err
	}
	switch {
	case form.op.IsCondition() && jt.Text == "":
		return ins, operand.errorf(`%s needs two targets after this, as in "jt 2 jf 5"`, form.name)
	case form.op.IsCondition():
		if ins.Jt, err = skipTo(at, jt); err == nil {
			ins.Jf, err = skipTo(at, jf)
		}
	case jt.Text != "":
		return ins, jt.errorf("%s is not a conditional jump", form.name)
	case form.op == isa.Jump:
		ins.K -= uint32(at + 1)
	}
	return ins, err
}

// findOpcode returns the opcode that a name and an operand spell, and the operand's constant.
func findOpcode(name, operand word) (opcode uint16, k word, err error) {
	var names, expected []string
	for opcode, form := range forms {
		names = append(names, form.name)
		if !strings.EqualFold(form.name, name.Text) {
			continue
		}
		if m := operandPatterns()[form.operand].FindStringSubmatchIndex(operand.Text); m != nil {
			if len(m) > 2 {
				k = word{usertext.Field{Text: operand.Text[m[2]:m[3]], Offset: operand.Offset + m[2]}, operand.line}
			}
			return opcode, k, nil
		}
		expected = append(expected, strconv.Quote(strings.TrimSpace(form.name+" "+string(form.operand))))
	}
	if expected == nil {
		return 0, k, name.errorf("unknown instruction %q%s", name.Text, usertext.Suggest(strings.ToLower(name.Text), slices.Values(names)))
	}
	slices.Sort(expected)
	return 0, k, operand.errorf("expected %s", strings.Join(expected, " or "))
}

func constantOf(f form, k word) (uint32, error) {
	switch {
	case k.Text == "":
		return 0, nil
	case f.operand != absolute || strings.ContainsAny(k.Text[:1], "-0123456789"):
		return k.number(32)
	}
	for offset, name := range ancillaryNames {
		if strings.EqualFold(name, k.Text) {
			return offset, nil
		}
	}
	return 0, k.errorf("%q is neither an offset nor ancillary data%s", k.Text, usertext.Suggest(k.Text, maps.Values(ancillaryNames)))
}

// skipTo returns how many instructions a conditional jump skips to reach a target.
func skipTo(at int, target word) (uint8, error) {
	n, err := target.number(32)
	skip := int64(n) - int64(at) - 1
	if err == nil && (skip < 0 || skip > math.MaxUint8) {
		err = target.errorf("a conditional jump here can only reach instructions %d to %d", at+1, at+1+math.MaxUint8)
	}
	return uint8(skip), err
}
