package isa

import (
	"iter"
	"slices"
	"strings"
)

// A Form is one row of the instruction table: an encoding with a meaning.
// Forms are shared, and must not be changed.
type Form struct {
	Op    Op
	Width Width
	Group Groups

	// Fixed holds the opcode, and the value of each field that is not an operand.
	Fixed Instruction

	// Mnemonic and LLVM spell the form in the two assembly syntaxes, with a
	// placeholder in braces for each [Operand].
	Mnemonic, LLVM string

	operands Operand
	// An instruction is of the form if its fields, under mask, are pattern.
	mask, pattern uint64
}

// An Operand is a part of an instruction that varies within a [Form].
type Operand uint8

// The operands, each with its placeholder.
const (
	OperandDst     Operand = 1 << iota // {dst}: a register number in dst
	OperandSrc                         // {src}: a register number in src
	OperandImm                         // {imm}: a number in imm
	OperandOffset                      // {+off}: a displacement in offset, written with its sign
	OperandJump                        // {jump}: a distance in offset
	OperandFarJump                     // {far}: a distance in imm
	OperandImm64                       // {imm64}: a number in the imm of both slots
	OperandNext                        // {+next}: a displacement in the second slot's imm
)

var placeholders = map[string]Operand{
	"{dst}": OperandDst, "{src}": OperandSrc, "{imm}": OperandImm, "{+off}": OperandOffset,
	"{jump}": OperandJump, "{far}": OperandFarJump, "{imm64}": OperandImm64, "{+next}": OperandNext,
}

// Has reports whether the form has any of the given operands.
func (f *Form) Has(operands Operand) bool { return f.operands&operands != 0 }

// Slots returns how many slots an instruction of this form takes.
func (f *Form) Slots() int {
	if f.Op.IsWide() {
		return 2
	}
	return 1
}

// Forms returns the rows of the instruction table.
func Forms() iter.Seq[*Form] { return slices.Values(table) }

// Form returns the row that ins is an instance of, or nil if there is none.
func (ins Instruction) Form() *Form { return ins.form() }

// form takes a pointer, because copying fields that were just stored one by one stalls the processor.
func (ins *Instruction) form() *Form {
	fields := ins.fields()
	for _, form := range byOpcode[ins.Opcode] {
		if fields&form.mask == form.pattern {
			return form
		}
	}
	return nil
}

// fields packs all but the opcode into a word.
func (ins *Instruction) fields() uint64 {
	return uint64(ins.Dst) | uint64(ins.Src)<<8 | uint64(uint16(ins.Offset))<<16 | uint64(ins.Imm)<<32
}

// withoutOperands clears the fields of ins that the form leaves free.
func (f *Form) withoutOperands(ins Instruction) Instruction {
	if f.Has(OperandDst) {
		ins.Dst = 0
	}
	if f.Has(OperandSrc) {
		ins.Src = 0
	}
	if f.Has(OperandOffset | OperandJump) {
		ins.Offset = 0
	}
	if f.Has(OperandImm | OperandFarJump | OperandImm64) {
		ins.Imm = 0
	}
	return ins
}

var byOpcode = func() (index [256][]*Form) {
	for _, form := range table {
		index[form.Fixed.Opcode] = append(index[form.Fixed.Opcode], form)
	}
	return index
}()

func row(op Op, width Width, group Groups, fixed Instruction, mnemonic, llvm string) []*Form {
	form := &Form{Op: op, Width: width, Group: group, Fixed: fixed, Mnemonic: mnemonic, LLVM: llvm}
	for placeholder, operand := range placeholders {
		if strings.Contains(mnemonic, placeholder) {
			form.operands |= operand
		}
	}
	mask := form.withoutOperands(Instruction{Dst: 0xff, Src: 0xff, Offset: -1, Imm: -1})
	form.mask, form.pattern = mask.fields(), fixed.fields()
	return []*Form{form}
}
