package core

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// An opcode of a load or a store has its width in two bits, which index widths.
const (
	widthShift = 3
	widthMask  = 3 << widthShift
)

var widths = []uint64{4, 2, 1, 8}

func accessesMemory(ins isa.Instruction) bool {
	form := ins.Form()
	return form != nil && form.Has(isa.OperandOffset)
}

// patch makes code[0], which holds the answer that it was compiled with, hold another.
func patch(code []isa.Instruction, compiled, wanted answer) error {
	ins := &code[0]
	// Compilers differ on the upper half of an enumerator, so only the lower is compared.
	expect := func(held int32) error {
		if !compiled.loose && held != int32(compiled.value) {
			return fmt.Errorf("the instruction holds %d, but the object's own types give %d", held, int32(compiled.value))
		}
		return nil
	}
	switch form, old := isa.FormAt(code, 0), *ins; {
	case form == nil:
	case form.Op == isa.LoadImm64:
		ins.Imm, code[1].Imm = int32(wanted.value), int32(wanted.value>>32)
		return expect(old.Imm)
	case form.Op.IsALU() && form.Has(isa.OperandImm):
		ins.Imm = int32(wanted.value)
		return expect(old.Imm)
	case accessesMemory(old) && wanted.value > math.MaxInt16:
		return fmt.Errorf("the offset %d does not fit in the instruction", wanted.value)
	case accessesMemory(old):
		ins.Offset = int16(wanted.value)
		return errors.Join(expect(int32(old.Offset)), resize(ins, compiled.width, wanted.width))
	}
	return errors.New("the instruction has no constant to relocate")
}

func resize(ins *isa.Instruction, from, to uint64) error {
	switch has, index := widths[ins.Opcode&widthMask>>widthShift], slices.Index(widths, to); {
	case from == to:
	case has != from:
		return fmt.Errorf("the instruction moves %d of its %d bytes, and it has %d in the kernel", has, from, to)
	case index < 0:
		return fmt.Errorf("it has %d bytes in the kernel, which no instruction can move", to)
	default:
		ins.Opcode = ins.Opcode&^widthMask | uint8(index)<<widthShift
	}
	return nil
}
