package assembler

import (
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/isa"
)

// A pattern is one spelling of one row of the instruction table.
type pattern struct {
	form     *isa.Form
	llvm     bool
	elements []element
	literals int
}

// An element matches a literal token, a register or an expression.
type element struct {
	literal  string      // for a register, its first letter
	operand  isa.Operand // 0 for a literal
	register bool
}

var placeholders = map[string]isa.Operand{
	"dst": isa.OperandDst, "src": isa.OperandSrc, "imm": isa.OperandImm, "+off": isa.OperandOffset,
	"jump": isa.OperandJump, "far": isa.OperandFarJump, "imm64": isa.OperandImm64, "+next": isa.OperandNext,
}

func compile(form *isa.Form, template string, llvm bool) *pattern {
	p := &pattern{form: form, llvm: llvm}
	for template != "" {
		var before, name string
		before, template, _ = strings.Cut(template, "{")
		name, template, _ = strings.Cut(template, "}")
		operand := element{operand: placeholders[name]}
		if name != "" && (strings.HasSuffix(before, "r") || strings.HasSuffix(before, "w")) {
			operand.register, operand.literal = true, before[len(before)-1:]
			before = strings.TrimSuffix(before[:len(before)-1], "%")
		}
		tokens := new(lexer).split(nil, before, 0)
		for _, t := range tokens[:len(tokens)-1] {
			p.elements = append(p.elements, element{literal: t.folded})
			p.literals++
		}
		if name != "" {
			p.elements = append(p.elements, operand)
		}
	}
	return p
}

// patterns returns every spelling, by how it starts: see startOf.
var patterns = sync.OnceValue(func() map[string][]*pattern {
	index := map[string][]*pattern{}
	for form := range isa.Forms() {
		add := func(templates []string, llvm bool) {
			for _, template := range templates {
				p := compile(form, template, llvm)
				start := p.elements[0].literal
				if p.elements[0].register || scan(start).kind == tokenRegister {
					start = anyRegister
				}
				index[start] = append(index[start], p)
			}
		}
		add(llvmSpellings(form), true)
		add(mnemonicSpellings(form), false)
	}
	// The most literal comes first, or "goto pc+1" would jump past a label called pc.
	for _, list := range index {
		slices.SortStableFunc(list, func(a, b *pattern) int { return b.literals - a.literals })
	}
	return index
})

const anyRegister = "%"

func startOf(t token) string {
	if t.kind == tokenRegister {
		return anyRegister
	}
	return t.folded
}

// A statement is an instruction whose expressions are not yet resolved.
type statement struct {
	*pattern
	ins      isa.Instruction // with the fixed fields and the registers
	operands []operand
}

type operand struct {
	kind isa.Operand
	value
}

// match reads an instruction. If it fails, the cursor is where it was.
func match(c *cursor) (statement, bool) {
	for _, p := range patterns()[startOf(c.peek())] {
		attempt := *c
		if s, failed := p.match(&attempt); failed < 0 {
			*c = attempt
			return s, true
		}
	}
	return statement{}, false
}

// match returns the index of the element that fails, or -1. The end of the
// statement counts as a last element.
func (p *pattern) match(c *cursor) (s statement, failed int) {
	s = statement{pattern: p, ins: p.form.Fixed}
	var seen isa.Operand
	for i, e := range p.elements {
		var ok bool
		switch {
		case e.operand == 0:
			ok = c.accept(e.literal)
		case e.register:
			ok = s.matchRegister(c, e, seen&e.operand != 0)
			seen |= e.operand
		default:
			ok = s.matchValue(c, e.operand)
		}
		if !ok {
			return s, i
		}
	}
	if !c.atEnd() {
		return s, len(p.elements)
	}
	return s, -1
}

func (s *statement) matchRegister(c *cursor, e element, repeated bool) bool {
	t := c.peek()
	if t.kind != tokenRegister || t.folded[:1] != e.literal {
		return false
	}
	n, err := strconv.Atoi(t.folded[1:])
	if err != nil || n > int(isa.R10) {
		c.problem = fmt.Sprintf("there is no register %s: they are %s0 to %[2]s10", t.text, e.literal)
		return false
	}
	field := &s.ins.Dst
	switch e.operand {
	case isa.OperandSrc:
		field = &s.ins.Src
	case isa.OperandImm:
		s.ins.Imm, field = int32(n), new(isa.Register)
	}
	if repeated && *field != isa.Register(n) {
		c.problem = fmt.Sprintf("this instruction works in place, so both registers must be %s%d", e.literal, *field)
		return false
	}
	*field = isa.Register(n)
	c.at++
	return true
}

func (s *statement) matchValue(c *cursor, kind isa.Operand) bool {
	if t := c.peek(); kind&(isa.OperandOffset|isa.OperandNext) != 0 && !t.is("+") && !t.is("-") {
		s.operands = append(s.operands, operand{kind, value{n: new(big.Int)}})
		return true
	}
	v, ok := c.expression()
	if ok {
		s.operands = append(s.operands, operand{kind, v})
	}
	return ok
}

// diagnose explains why match fails, by the patterns that get furthest. It
// returns the index of the token at fault.
func diagnose(c *cursor) (at int, message string) {
	first := c.peek()
	candidates := patterns()[startOf(first)]
	if candidates == nil {
		return c.at, "unknown instruction " + first.String() + usertext.Suggest(first.folded, maps.Keys(patterns()))
	}
	var expected, words []string
	for _, p := range candidates {
		attempt := *c
		_, failed := p.match(&attempt)
		if attempt.at > at {
			at, message, expected, words = attempt.at, "", nil, nil
		}
		if attempt.at < at {
			continue
		}
		if attempt.problem != "" {
			message = attempt.problem
		}
		if want := p.describe(failed); !slices.Contains(expected, want) {
			expected = append(expected, want)
		}
		if failed < len(p.elements) && p.elements[failed].operand == 0 {
			words = append(words, p.elements[failed].literal)
		}
	}
	if message != "" {
		return at, message
	}
	found := c.tokens[at]
	const most = 4
	if len(expected) > most {
		message = "did not expect " + found.String() + " here"
	} else {
		message = "expected " + strings.Join(expected, " or ") + ", found " + found.String()
	}
	return at, message + suggestKeyword(c.tokens[c.at:at+1], words)
}

// suggestKeyword looks for a misspelt word in the last of the tokens, or in the
// one before it, which may have passed for a label.
func suggestKeyword(tokens []token, expected []string) string {
	last := len(tokens) - 1
	if tokens[last].kind == tokenWord {
		return usertext.Suggest(tokens[last].folded, slices.Values(expected))
	}
	if last < 2 || tokens[last-1].kind != tokenWord {
		return ""
	}
	var keywords []string
	for _, p := range patterns()[startOf(tokens[0])] {
		for _, e := range p.elements {
			if e.literal == tokens[last-1].folded {
				return ""
			}
			keywords = append(keywords, e.literal)
		}
	}
	return usertext.Suggest(tokens[last-1].folded, slices.Values(keywords))
}

// describe says what the element at index i matches.
func (p *pattern) describe(i int) string {
	if i == len(p.elements) {
		return "the end of the line"
	}
	switch e := p.elements[i]; {
	case e.operand == 0:
		return strconv.Quote(e.literal)
	case e.register && e.literal == "w":
		return "a 32-bit register (w0 to w10)"
	case e.register:
		return "a register (r0 to r10)"
	case e.operand&(isa.OperandJump|isa.OperandFarJump) != 0:
		return "a label or a distance"
	}
	return "a number"
}
