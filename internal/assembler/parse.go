package assembler

import (
	"debug/elf"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/text"
	"github.com/bpfvm/bpfvm/isa"
)

var errNoInstructions = errors.New("there are no instructions")

type parser struct {
	Unit
	lexer
	cursor
	line     text.Line
	section  *section
	named    map[string]*symbol
	numbered map[string]int // how often each label such as "1:" has been defined
	size     int            // of all sections

	// These wait for the end of the text, when every label is known.
	fixups []func() error
}

// Assemble reads decoded text. A mistake in it is a [*text.Error].
func Assemble(source string, order isa.ByteOrder) (*Unit, error) {
	p := &parser{Unit: Unit{Order: order}, named: map[string]*symbol{}, numbered: map[string]int{}}
	p.scope = p
	p.section = &section{name: ".text", flags: elf.SHF_ALLOC | elf.SHF_EXECINSTR, align: isa.SlotSize}
	p.sections = []*section{p.section}
	var opened text.Line
	for p.line = range text.Lines(source) {
		if !p.inComment {
			opened = p.line
		}
		if err := p.parseLine(0); err != nil {
			return nil, err
		}
	}
	if p.inComment {
		return nil, opened.Errorf(max(strings.LastIndex(opened.Text, "/*"), 0), "this comment is never closed")
	}
	for _, fixup := range p.fixups {
		if err := fixup(); err != nil {
			return nil, err
		}
	}
	return &p.Unit, nil
}

// errorf reports a mistake at the next token.
func (p *parser) errorf(format string, args ...any) error {
	return p.line.Errorf(p.peek().offset, format, args...)
}

// parseLine reads the statements of the current line, from a byte offset on.
func (p *parser) parseLine(from int) error {
	p.tokens, p.at = p.split(p.tokens[:0], p.line.Text, from), 0
	for !p.atEnd() {
		var err error
		if p.tokens[p.at+1].is(":") {
			err = p.label()
		} else {
			err = p.instruction()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *parser) label() error {
	t := p.peek()
	name, ok := t.text, t.kind == tokenWord
	switch {
	case t.kind == tokenString:
		name, ok = unquote(t.text)
	case isDigits(t.text):
		p.numbered[name]++
		name, ok = numberedName(name, p.numbered[name]), true
	}
	if !ok || name == "" {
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
		return p.errorf("%q is already defined on line %d", name, s.line)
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
	s, ok := match(&p.cursor)
	if !ok {
		at, message := diagnose(&p.cursor)
		return p.line.Errorf(p.tokens[at].offset, "%s", message)
	}
	if err := p.emit(s); err != nil {
		return err
	}
	if p.peek().is(";") && p.continues(s) {
		p.at++
	}
	return nil
}

// continues reports whether the ";" after an instruction separates it from
// another, as in LLVM, or starts a comment, as in most other assemblers.
func (p *parser) continues(previous statement) bool {
	next := p.cursor
	next.at++
	if next.atEnd() {
		return false
	}
	if s, ok := match(&next); ok {
		// What both syntaxes spell alike counts as LLVM's.
		return s.llvm == previous.llvm || s.form.LLVM == s.form.Mnemonic || previous.form.LLVM == previous.form.Mnemonic
	}
	// Something that starts well is a mistyped instruction, and must not vanish.
	at, _ := diagnose(&next)
	return previous.llvm && at >= next.at+2
}

// emit reserves room for an instruction, and encodes it once its labels are known.
func (p *parser) emit(s statement) error {
	at := site{p.section, len(p.section.data), p.line}
	switch {
	case !p.section.isCode():
		return p.line.Errorf(0, "%s is a data section: switch to .text first", p.section.name)
	case at.offset%isa.SlotSize != 0:
		return p.line.Errorf(0, "the data before this instruction is not a multiple of %d bytes", isa.SlotSize)
	case at.offset/isa.SlotSize+s.form.Slots() > object.MaxInstructions:
		return p.line.Errorf(0, "there are more than %d instructions", object.MaxInstructions)
	}
	if err := p.grow(s.form.Slots() * isa.SlotSize); err != nil {
		return err
	}
	p.section.origins = append(p.section.origins, origin{at.offset, p.line})
	if s.form.Op == isa.Exit {
		p.section.exits = append(p.section.exits, at.offset)
	}
	for _, o := range s.operands {
		if !o.isNumber() {
			p.fixups = append(p.fixups, func() error { return p.encode(s, at) })
			return nil
		}
	}
	return p.encode(s, at)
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
