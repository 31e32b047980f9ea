package assembler

import (
	"debug/elf"
	"maps"
	"math/bits"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// directives holds what reads each directive's operands.
var directives = map[string]func(*parser) error{
	".text":    inSection(".text"),
	".data":    inSection(".data"),
	".bss":     inSection(".bss"),
	".rodata":  inSection(".rodata"),
	".section": (*parser).sectionDirective,

	".globl":  binding(elf.STB_GLOBAL),
	".global": binding(elf.STB_GLOBAL),
	".extern": binding(elf.STB_GLOBAL),
	".weak":   binding(elf.STB_WEAK),
	".local":  binding(elf.STB_LOCAL),
	".hidden": visibility(elf.STV_HIDDEN), ".protected": visibility(elf.STV_PROTECTED), ".internal": visibility(elf.STV_INTERNAL),
	".type": (*parser).typeDirective,
	".size": (*parser).sizeDirective,
	".set":  (*parser).setDirective, ".equ": (*parser).setDirective,
	".comm": common(elf.STB_GLOBAL), ".lcomm": common(elf.STB_LOCAL),

	".byte":  integers(1),
	".short": integers(2), ".half": integers(2), ".2byte": integers(2),
	".long": integers(4), ".int": integers(4), ".word": integers(4), ".4byte": integers(4),
	".quad": integers(8), ".dword": integers(8), ".8byte": integers(8),
	".ascii": stringsEnding(""),
	".asciz": stringsEnding("\x00"), ".string": stringsEnding("\x00"),
	".zero": (*parser).zeroDirective, ".space": (*parser).zeroDirective, ".skip": (*parser).zeroDirective,
	".balign":  alignment(false),
	".p2align": alignment(true), ".align": alignment(true), // as bpf-gcc means it

	// These say nothing that running a program needs: source lines come from BTF.
	".file": (*parser).skipRest, ".loc": (*parser).skipRest, ".ident": (*parser).skipRest,
	".addrsig": (*parser).skipRest, ".addrsig_sym": (*parser).skipRest,
}

func (p *parser) directive() error {
	name := p.peek().folded
	read := directives[name]
	switch {
	case strings.HasPrefix(name, ".cfi_"):
		read = (*parser).skipRest
	case p.section.isDWARF() && (name == ".uleb128" || name == ".sleb128"):
		read = (*parser).skipRest
	case read == nil:
		return p.errorf("unknown directive %s%s", p.peek(), usertext.Suggest(name, maps.Keys(directives)))
	}
	p.at++
	if err := read(p); err != nil {
		return err
	}
	if !p.atEnd() {
		return p.expected("the end of the line")
	}
	return nil
}

func (p *parser) skipRest() error {
	p.at = len(p.tokens) - 1
	return nil
}

func (p *parser) expected(what string) error {
	if p.problem != "" {
		return p.errorf("%s", p.problem)
	}
	return p.errorf("expected %s, found %s", what, p.peek())
}

// list reads items separated by commas.
func (p *parser) list(item func() error) error {
	for {
		if err := item(); err != nil || !p.accept(",") {
			return err
		}
	}
}

func (p *parser) nextSymbol() (*symbol, error) {
	name, ok := p.peek().name()
	if !ok {
		return nil, p.expected("a name")
	}
	p.at++
	return p.symbol(name), nil
}

func (p *parser) symbolAndComma() (*symbol, error) {
	s, err := p.nextSymbol()
	if err == nil && !p.accept(",") {
		err = p.expected(`","`)
	}
	return s, err
}

// count reads a number from 0 to most, which must be known already.
func (p *parser) count(most int) (int, error) {
	v, ok := p.expression()
	if !ok {
		return 0, p.expected("a number")
	}
	v, err := p.simplify(v, p.here())
	if err != nil {
		return 0, err
	}
	if !v.isNumber() || !v.n.IsUint64() || v.n.Uint64() > uint64(most) {
		return 0, p.line.Errorf(v.offset, "expected a number from 0 to %d", most)
	}
	return int(v.n.Int64()), nil
}

func inSection(name string) func(*parser) error {
	return func(p *parser) error { return p.enter(name, usualFlags(name)) }
}

// usualFlags returns the flags of a section that is given none. Any name that
// does not usually hold data is taken for a program's, such as "xdp".
func usualFlags(name string) elf.SectionFlag {
	name = strings.ToLower(name)
	switch kind, _, _ := strings.Cut(strings.TrimPrefix(name, "."), "."); {
	case kind == "rodata":
		return elf.SHF_ALLOC
	case kind == "data", kind == "bss", kind == "maps", name == "license", name == "version":
		return elf.SHF_ALLOC | elf.SHF_WRITE
	case kind == "btf", kind == "note", strings.HasPrefix(kind, "debug_"):
		return 0
	}
	return elf.SHF_ALLOC | elf.SHF_EXECINSTR
}

// enter makes a section the current one. The flags count only the first time.
func (p *parser) enter(name string, flags elf.SectionFlag) error {
	if p.section = p.sectionsByName[name]; p.section != nil {
		return nil
	}
	const most = 30000 // with its relocations, each takes two of ELF's 65,280 numbers
	if len(p.sections) == most {
		return p.line.Errorf(0, "there are more than %d sections", most)
	}
	p.section = &section{name: name, flags: flags, align: 1, zeroed: name == ".bss" || strings.HasPrefix(name, ".bss.")}
	if p.section.isCode() {
		p.section.align = isa.SlotSize
	}
	p.sections = append(p.sections, p.section)
	p.sectionsByName[name] = p.section
	return nil
}

func (p *parser) sectionDirective() error {
	first := p.peek()
	for !p.atEnd() && !p.peek().is(",") {
		p.at++
	}
	// A name such as kprobe/do_exit is several tokens.
	last := p.tokens[p.at-1]
	name := p.line.Text[first.offset:max(first.offset, last.offset+len(last.text))]
	if first.kind == tokenString {
		name, _ = first.name()
	}
	if name == "" || strings.Contains(name, "\x00") {
		return p.line.Errorf(first.offset, "expected a section's name, found %s", first)
	}
	flags := usualFlags(name)
	if p.accept(",") {
		if p.peek().kind != tokenString {
			return p.expected(`flags in quotes, such as "ax"`)
		}
		flags = 0
		for letter, flag := range map[string]elf.SectionFlag{"a": elf.SHF_ALLOC, "w": elf.SHF_WRITE, "x": elf.SHF_EXECINSTR} {
			if strings.Contains(strings.ToLower(p.peek().text), letter) {
				flags |= flag
			}
		}
	}
	if err := p.enter(name, flags); err != nil {
		return err
	}
	return p.skipRest()
}

func binding(bind elf.SymBind) func(*parser) error {
	return eachSymbol(func(s *symbol) { s.bind, s.declared = bind, true })
}

func visibility(vis elf.SymVis) func(*parser) error {
	return eachSymbol(func(s *symbol) { s.visibility = vis })
}

func eachSymbol(set func(*symbol)) func(*parser) error {
	return func(p *parser) error {
		return p.list(func() error {
			s, err := p.nextSymbol()
			if err == nil {
				set(s)
				p.linkable = true
			}
			return err
		})
	}
}

func (p *parser) typeDirective() error {
	s, err := p.symbolAndComma()
	if err != nil {
		return err
	}
	_ = p.accept("@") || p.accept("%")
	switch {
	case p.accept("function"), p.accept("stt_func"):
		s.kind = elf.STT_FUNC
	case p.accept("object"), p.accept("stt_object"):
		s.kind = elf.STT_OBJECT
	case !p.accept("notype"):
		return p.expected("@function or @object")
	}
	p.linkable = true
	return nil
}

func (p *parser) sizeDirective() error {
	s, err := p.symbolAndComma()
	if err == nil {
		s.size, err = p.count(object.MaxDataSize)
	}
	return err
}

func (p *parser) setDirective() error {
	first := p.peek()
	s, err := p.symbolAndComma()
	if err != nil {
		return err
	}
	if s.defined() {
		return p.line.Errorf(first.offset, "%q is already defined on line %d", s.name, s.line)
	}
	v, ok := p.expression()
	if !ok {
		return p.expected("a number")
	}
	s.constant, s.line = &v, p.line.Number
	return nil
}

// common reserves zeroed memory in .bss, as a linker would.
func common(bind elf.SymBind) func(*parser) error {
	return func(p *parser) error {
		s, err := p.symbolAndComma()
		if err != nil {
			return err
		}
		if s.size, err = p.count(object.MaxDataSize); err != nil {
			return err
		}
		align := 8
		if p.accept(",") {
			if align, err = p.count(maxAlignment); err != nil {
				return err
			}
		}
		if s.kind = elf.STT_OBJECT; !s.declared {
			s.bind = bind
		}
		defer func(s *section) { p.section = s }(p.section)
		if err := inSection(".bss")(p); err != nil {
			return err
		}
		if err := p.alignTo(align); err != nil {
			return err
		}
		if err := p.define(s.name); err != nil {
			return err
		}
		return p.grow(s.size)
	}
}

func integers(size int) func(*parser) error {
	return func(p *parser) error {
		if p.section.isDWARF() {
			return p.skipRest()
		}
		return p.list(func() error {
			v, ok := p.expression()
			if !ok {
				return p.expected("a number")
			}
			at := p.here()
			if err := p.grow(size); err != nil {
				return err
			}
			return p.whenKnown(v.isNumber(), func() error { return p.encodeInteger(size, v, at) })
		})
	}
}

func stringsEnding(end string) func(*parser) error {
	return func(p *parser) error {
		return p.list(func() error {
			if p.peek().kind != tokenString {
				return p.expected("a string in quotes")
			}
			s, ok := unquote(p.peek().text)
			if !ok {
				return p.errorf("this string is not closed, or has an unknown escape")
			}
			p.at++
			return p.write([]byte(s + end))
		})
	}
}

func (p *parser) zeroDirective() error {
	n, err := p.count(object.MaxDataSize)
	if err != nil {
		return err
	}
	at := p.here()
	if err := p.grow(n); err != nil || !p.accept(",") {
		return err
	}
	fill, err := p.count(0xff)
	for i := range n {
		p.section.data[at.offset+i] = byte(fill)
	}
	return err
}

const maxAlignment = 1 << 16

func alignment(exponent bool) func(*parser) error {
	return func(p *parser) error {
		most := maxAlignment
		if exponent {
			most = bits.TrailingZeros(maxAlignment)
		}
		n, err := p.count(most)
		if err == nil && p.accept(",") {
			_, err = p.count(0) // the padding, which compilers spell out
		}
		if err != nil {
			return err
		}
		if exponent {
			n = 1 << n
		}
		return p.alignTo(n)
	}
}

func (p *parser) alignTo(n int) error {
	if bits.OnesCount(uint(n)) != 1 {
		return p.line.Errorf(0, "an alignment must be a power of two, not %d", n)
	}
	p.section.align = max(p.section.align, n)
	padding := -len(p.section.data) & (n - 1)
	if !p.section.isCode() {
		return p.grow(padding)
	}
	err := p.grow(padding % isa.SlotSize)
	nop := isa.Encode([]isa.Instruction{{Opcode: object.OpcodeJump}}, p.Order) // goto +0
	for ; err == nil && padding >= isa.SlotSize; padding -= isa.SlotSize {
		err = p.write(nop)
	}
	return err
}
