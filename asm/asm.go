// Package asm turns BPF assembly into instructions and back, and builds
// instructions from Go.
//
// It reads LLVM's syntax and the mnemonic one, which may be mixed:
//
//	r0 = 0                     mov %r0, 0
//	if r2 == 0 goto done       jeq %r2, 0, done
//	r0 = *(u8 *)(r1 + 0)       ldxb %r0, [%r1]
//	done: exit                 done: exit
package asm

import (
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
	"github.com/bpfvm/bpfvm/isa"
)

// An Error is a mistake in assembly. Its fields are File, Line and Column (from
// 1), Source (the line itself) and Message.
type Error = usertext.Error

// Assemble returns the instructions that source spells. It does not check that
// they make a valid program: see [isa.Validate]. A mistake is an [*Error].
func Assemble(source string) ([]isa.Instruction, error) {
	unit, err := assembler.Assemble(usertext.Decode([]byte(source)))
	if err != nil {
		return nil, err
	}
	return unit.Code()
}

// MustAssemble is like [Assemble] but panics on a mistake. It is for text that
// is part of a Go program.
func MustAssemble(source string) []isa.Instruction {
	code, err := Assemble(source)
	if err != nil {
		panic("asm: " + err.Error())
	}
	return code
}

// A Syntax is a way to write instructions.
type Syntax uint8

// The syntaxes.
const (
	LLVM     Syntax = iota // r1 += 5
	Mnemonic               // add %r1, 5
)

// Disassemble returns text, with labels, from which [Assemble] makes the same
// code. A slot that is not an instruction is written as data.
func Disassemble(code []isa.Instruction, syntax Syntax) string {
	// It fails only when asked for a program by name.
	listing, _ := disasm.Listing(object.FromCode(code, isa.LittleEndian), disasm.Options{Mnemonic: syntax == Mnemonic})
	return listing
}
