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

	"github.com/bpfvm/bpfvm/internal/text"
	"github.com/bpfvm/bpfvm/isa"
)

// A Unit is an assembled file.
type Unit struct {
	Order    isa.ByteOrder
	sections []*section
	symbols  []*symbol // in order of first mention
}

type section struct {
	name        string
	flags       elf.SectionFlag
	align       int
	data        []byte
	relocations []relocation
	origins     []origin // of each instruction, in order
	exits       []int    // the offset of each exit instruction
}

func (s *section) isCode() bool { return s.flags&elf.SHF_EXECINSTR != 0 }

// An origin says which line an instruction came from.
type origin struct {
	offset int
	line   text.Line
}

type symbol struct {
	name     string
	section  *section // nil unless it is a label
	offset   int
	bind     elf.SymBind
	declared bool   // by a directive, so that it may be left to the linker
	constant *value // given by .set
	line     int    // of its definition
}

func (s *symbol) defined() bool { return s.section != nil || s.constant != nil }

// A relocation asks the linker to add a symbol's address to what is at offset.
type relocation struct {
	offset int
	kind   relocationKind
	symbol *symbol  // or nil, for the start of
	within *section // this section
	line   text.Line
	column int // in bytes
}

type relocationKind uint32

// LLVM's R_BPF_* numbers.
const (
	relocateWide    relocationKind = 1
	relocateData64  relocationKind = 2
	relocateData32  relocationKind = 3
	relocateBTFInfo relocationKind = 4
	relocateCall    relocationKind = 10
)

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
	if len(code.relocations) > 0 {
		r := code.relocations[0]
		return nil, r.line.Errorf(r.column, "this refers to something outside the code: %s", advice)
	}
	return isa.Decode(code.data, u.Order)
}
