// Package assembler reads BPF assembly in LLVM's syntax and the mnemonic one,
// with the directives that compilers emit and the clutter of pasted listings.
//
// It works as a system assembler does: text becomes a [Unit] of sections,
// symbols and relocations. A unit that is only code is used as it is. Any other
// is written as an ELF object, and linked like one.
package assembler

import (
	"debug/elf"
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Unit is an assembled file.
type Unit struct {
	Order    isa.ByteOrder
	sections []*section
	symbols  []*symbol // in order of first mention

	// unresolved says why a pasted listing cannot run, though its bytes are known.
	unresolved error
}

type section struct {
	name        string
	flags       elf.SectionFlag
	zeroed      bool // takes no room in a file
	align       int
	data        []byte
	relocations []relocation
	origins     []origin // of each instruction, in order
	exits       []int    // the offset of each exit instruction
}

func (s *section) isCode() bool  { return s.flags&elf.SHF_EXECINSTR != 0 }
func (s *section) isDWARF() bool { return strings.HasPrefix(s.name, ".debug_") }

// An origin says which line an instruction came from.
type origin struct {
	offset int
	line   usertext.Line
}

type symbol struct {
	name       string
	section    *section // nil unless it is a label
	offset     int
	size       int
	kind       elf.SymType
	bind       elf.SymBind
	visibility elf.SymVis
	declared   bool   // by a directive, so that it may be left to the linker
	constant   *value // given by .set
	line       int    // of its definition
}

func (s *symbol) defined() bool { return s.section != nil || s.constant != nil }

func (s *symbol) isFunction() bool {
	return s.section != nil && s.section.isCode() && (s.kind == elf.STT_FUNC || s.bind != elf.STB_LOCAL)
}

// A relocation asks the linker to add a symbol's address to what is at offset.
type relocation struct {
	offset int
	kind   int      // such as object.RelocCall
	symbol *symbol  // or nil, for the start of
	within *section // this section
	line   usertext.Line
	column int // in bytes
}

// Code returns the instructions of a unit that needs no linking: those of its
// one code section, which must refer to nothing outside it.
func (u *Unit) Code() ([]isa.Instruction, error) {
	const advice = "raw bytecode cannot hold that, but an ELF object (.o) can"
	var code *section
	for _, s := range u.sections {
		if !s.isCode() || len(s.data) == 0 {
			continue
		}
		if code != nil {
			return nil, fmt.Errorf("there is code in both %s and %s: %s", code.name, s.name, advice)
		}
		code = s
	}
	if code == nil {
		return nil, errNoInstructions
	}
	instructions, err := isa.Decode(code.data, u.Order)
	if err != nil {
		return nil, err
	}
	for _, r := range code.relocations {
		within, offset := r.within, 0
		if within == nil {
			within, offset = r.symbol.section, r.symbol.offset
		}
		if r.kind != object.RelocCall || within != code {
			return nil, r.line.Errorf(r.column, "this needs an address that only a linker knows: %s", advice)
		}
		instructions[r.offset/isa.SlotSize].Imm += int32((offset - r.offset) / isa.SlotSize)
	}
	return instructions, nil
}

// slotAt decodes the slot that data starts with.
func (u *Unit) slotAt(data []byte) isa.Instruction {
	code, _ := isa.Decode(data[:isa.SlotSize], u.Order) // fails only on a partial slot
	return code[0]
}
