package assembler

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"unicode"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

var errNoInstructions = errors.New("there are no instructions")

type parser struct {
	Unit
	lexer
	cursor
	listing
	line           usertext.Line
	section        *section
	sectionsByName map[string]*section
	named          map[string]*symbol
	numbered       map[string]int // how often each label such as "1:" has been defined
	size           int            // of all sections

	mnemonic bool // the syntax of the last instruction that showed which it was in

	// linkable says that the text is meant for a linker, since it describes its
	// symbols. A name that it does not define is then an extern, not a mistake.
	linkable bool

	// fixups wait for the end of the text, when every label is known.
	fixups []func() error
}

// Assemble reads decoded text. It is little-endian unless it is a listing of
// big-endian code. A mistake in it is a [*usertext.Error].
func Assemble(source string) (*Unit, error) {
	p := newParser(isa.LittleEndian)
	unit, err := p.parse(source)
	if p.forBigEndian > 0 {
		return AssembleAs(source, isa.BigEndian)
	}
	return unit, err
}

// AssembleAs is like [Assemble], in the given byte order.
func AssembleAs(source string, order isa.ByteOrder) (*Unit, error) {
	return newParser(order).parse(source)
}

func newParser(order isa.ByteOrder) *parser {
	p := &parser{Unit: Unit{Order: order}, sectionsByName: map[string]*section{}, named: map[string]*symbol{}, numbered: map[string]int{}}
	_ = inSection(".text")(p) // fails only when there are too many
	return p
}

func (p *parser) parse(source string) (*Unit, error) {
	if line, found := excessLine(source); found {
		return nil, tooManyInstructions(line)
	}
	var opened usertext.Line
	for p.line = range usertext.Lines(source) {
		if !p.inComment {
			opened = p.line
		}
		if err := p.parseLine(); err != nil {
			return nil, err
		}
	}
	if p.inComment {
		return nil, opened.Errorf(max(strings.LastIndex(opened.Text, "/*"), 0), "this comment is never closed")
	}
	for _, fixup := range append(p.fixups, p.settleCalls) {
		if err := fixup(); err != nil {
			return nil, err
		}
	}
	if p.size == 0 {
		return nil, errNoInstructions
	}
	return &p.Unit, nil
}

// excessLine finds a line that is plainly past the limit on instructions. Parsing
// up to there would find it too, but takes seconds.
func excessLine(source string) (usertext.Line, bool) {
	if strings.Count(source, "\n") < object.MaxInstructions || strings.Contains(source, "/*") {
		return usertext.Line{}, false
	}
	instructions := 0
	for line := range usertext.Lines(source) {
		if s := strings.TrimSpace(line.Text); s != "" && unicode.IsLetter(rune(s[0])) && !strings.Contains(s, ":") {
			if instructions++; instructions > object.MaxInstructions {
				return line, true
			}
		}
	}
	return usertext.Line{}, false
}

func tooManyInstructions(line usertext.Line) error {
	return line.Errorf(0, "there are more than %d instructions", object.MaxInstructions)
}

// errorf reports a mistake at the next token.
func (p *parser) errorf(format string, args ...any) error {
	return p.line.Errorf(p.peek().offset, format, args...)
}

// start puts the cursor on the tokens of line[from:].
func (p *parser) start(line string, from int) {
	p.cursor = cursor{tokens: p.split(p.tokens[:0], line, from), scope: p}
}

func (p *parser) parseLine() error {
	pasted, err := p.pastedLine()
	if pasted {
		return err
	}
	if p.start(p.line.Text, 0); len(p.tokens) > maxTokens {
		return p.line.Errorf(0, "the line has %d or more words and signs: split it", maxTokens)
	}
	for err == nil && !p.atEnd() {
		switch {
		case p.tokens[p.at+1].is(":"):
			err = p.label()
		case strings.HasPrefix(p.peek().text, "."):
			err = p.directive()
		default:
			err = p.instruction()
		}
		if p.peek().is(";") && p.continues() {
			p.at++
		}
	}
	return err
}

func (p *parser) label() error {
	t := p.peek()
	name, ok := t.name()
	if isDigits(name) {
		p.numbered[name]++
		name, ok = numberedName(name, p.numbered[name]), true
	}
	if !ok {
		return p.errorf("%s cannot be a label", t)
	}
	if err := p.define(name); err != nil {
		return err
	}
	p.at += 2
	return nil
}

// define makes name a label of the current place.
func (p *parser) define(name string) error {
	s := p.symbol(name)
	if s.defined() {
		return p.line.Errorf(max(strings.Index(p.line.Text, name), 0), "%q is already defined on line %d", name, s.line)
	}
	s.section, s.offset, s.line = p.section, len(p.section.data), p.line.Number
	return nil
}

func (p *parser) symbol(name string) *symbol {
	s := p.named[name]
	if s == nil {
		s = &symbol{name: name}
		p.named[name] = s
		p.symbols = append(p.symbols, s)
	}
	return s
}

// numberedName names the nth definition of a label such as "1:". The colon
// keeps it apart from any name that is written.
func numberedName(label string, n int) string { return fmt.Sprintf(".L%s:%d", label, n) }

func (p *parser) lookup(name string) value {
	switch s := p.named[name]; {
	case s != nil && s.constant != nil:
		return *s.constant
	case name == ".":
		name = numberedName(p.section.name, len(p.section.data))
		here := p.symbol(name)
		here.section, here.offset = p.section, len(p.section.data)
	case isNumberedLabel(name):
		label, direction := name[:len(name)-1], name[len(name)-1:]
		n := p.numbered[label]
		if strings.EqualFold(direction, "f") {
			n++
		}
		name = numberedName(label, n)
	}
	return value{plus: name, n: new(big.Int)}
}

func (p *parser) instruction() error {
	s, err := p.statement()
	if err != nil {
		return err
	}
	if err := p.emit(s); err != nil {
		return err
	}
	if s.form.LLVM != s.form.Mnemonic && s.form.Op != isa.CallHelper {
		p.mnemonic = !s.llvm
	}
	return nil
}

// statement reads the instruction at the cursor, or says why the tokens are not one.
func (p *parser) statement() (statement, error) {
	s, ok := match(&p.cursor)
	if !ok {
		at, message := diagnose(&p.cursor)
		return s, p.line.Errorf(p.tokens[at].offset, "%s", message)
	}
	return s, nil
}

// continues reports whether the ";" at the cursor separates two statements, as in
// LLVM, or starts a comment, as in most other assemblers.
func (p *parser) continues() bool {
	before := p.tokens[max(p.at-1, 0)]
	attached := before.offset+len(before.text) == p.peek().offset
	next := p.cursor
	for next.at++; !next.atEnd() && next.tokens[next.at+1].is(":"); {
		next.at += 2
	}
	if next.atEnd() {
		return attached
	}
	if directives[next.peek().folded] != nil {
		return true
	}
	if s, ok := match(&next); ok {
		// People explain a mnemonic by writing it again in LLVM's syntax.
		return attached || !p.mnemonic || !s.llvm || s.form.LLVM == s.form.Mnemonic
	}
	// Something that starts well, or has more after it, is a mistyped instruction, and must not vanish.
	at, _ := diagnose(&next)
	more := slices.ContainsFunc(next.tokens[next.at:], func(t token) bool { return t.is(";") })
	return at >= next.at+2 && (attached || !p.mnemonic) || attached && more
}

// emit reserves room for an instruction, and encodes it once its labels are known.
func (p *parser) emit(s statement) error {
	at := p.here()
	switch {
	case !p.section.isCode():
		return p.line.Errorf(0, "%s is a data section: switch to .text first", p.section.name)
	case at.offset%isa.SlotSize != 0:
		return p.line.Errorf(0, "the data before this instruction is not a multiple of %d bytes", isa.SlotSize)
	case at.offset/isa.SlotSize+s.form.Slots() > object.MaxInstructions:
		return tooManyInstructions(p.line)
	}
	if err := p.grow(s.form.Slots() * isa.SlotSize); err != nil {
		return err
	}
	p.section.origins = append(p.section.origins, origin{at.offset, p.line})
	if s.form.Op == isa.Exit {
		p.section.exits = append(p.section.exits, at.offset)
	}
	known := !slices.ContainsFunc(s.operands, func(o operand) bool { return !o.isNumber() })
	return p.whenKnown(known, func() error { return p.encode(s, at) })
}

// whenKnown does something now, or else once every label is known.
func (p *parser) whenKnown(now bool, do func() error) error {
	if now {
		return do()
	}
	p.fixups = append(p.fixups, do)
	return nil
}

func (p *parser) here() site { return site{p.section, len(p.section.data), p.line} }

// write appends data to the current section.
func (p *parser) write(data []byte) error {
	at := len(p.section.data)
	err := p.grow(len(data))
	copy(p.section.data[at:], data)
	return err
}

// grow appends n zeros to the current section.
func (p *parser) grow(n int) error {
	if n > object.MaxDataSize-p.size {
		return p.line.Errorf(0, "the sections would hold more than %d MiB", object.MaxDataSize>>20)
	}
	p.size += n
	p.section.data = append(p.section.data, make([]byte, n)...)
	return nil
}
