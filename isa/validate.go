package isa

import (
	"errors"
	"fmt"
)

// An Error says why an instruction is refused.
type Error struct {
	Index  int // of the instruction's first slot
	Reason string
}

func (e *Error) Error() string { return fmt.Sprintf("instruction %d: %s", e.Index, e.Reason) }

// Validate checks that code is well formed: every encoding is known, unused
// fields are zero, registers exist, r10 is never written, jumps land on
// instructions, and execution cannot run off the end. What it finds wrong with
// an instruction is an [*Error].
func Validate(code []Instruction) error {
	if len(code) == 0 {
		return errors.New("the program has no instructions")
	}
	last := 0
	for at := 0; at < len(code); at += code[at].form().Slots() {
		if reason := flaw(code, at); reason != "" {
			return &Error{at, reason}
		}
		last = at
	}
	if op := code[last].Form().Op; op != Exit && op != Jump {
		return &Error{last, "execution runs off the end of the program: end it with exit"}
	}
	return nil
}

// encodingFlaw says why code[at] is not an instruction, if it is not.
func encodingFlaw(code []Instruction, at int) string {
	ins := code[at]
	switch form := ins.form(); {
	case form == nil:
		return whyUnknown(ins)
	case form.Has(OperandDst) && ins.Dst > R10:
		return noSuchRegister(int32(ins.Dst))
	case form.Has(OperandSrc) && ins.Src > R10:
		return noSuchRegister(int32(ins.Src))
	case form.Op == CallRegister && uint32(ins.Imm) > uint32(R10):
		return noSuchRegister(ins.Imm)
	case form.Op.IsWide():
		return secondSlotFlaw(form, code[at+1:])
	}
	return ""
}

// flaw says what is wrong with code[at], if anything.
func flaw(code []Instruction, at int) string {
	if reason := encodingFlaw(code, at); reason != "" {
		return reason
	}
	ins := code[at]
	if ins.Writes().Has(R10) {
		return "r10 is the frame pointer, and is read-only"
	}
	if target, ok := ins.Target(at); ok {
		if target < 0 || target >= len(code) {
			return fmt.Sprintf("its target, instruction %d, is outside the program (0 to %d)", target, len(code)-1)
		}
		// A second slot has opcode 0, so it cannot pass for a first one.
		if before := code[max(target-1, 0)].Form(); target > 0 && before != nil && before.Op.IsWide() {
			return fmt.Sprintf("its target, instruction %d, is the second half of a wide instruction", target)
		}
	}
	return ""
}

func noSuchRegister(n int32) string {
	return fmt.Sprintf("there is no register r%d: they are r0 to r10", n)
}

func secondSlotFlaw(form *Form, rest []Instruction) string {
	switch {
	case len(rest) == 0:
		return "the program ends in the middle of a wide instruction"
	case rest[0] != Instruction{Imm: rest[0].Imm}:
		return "the reserved fields in the second half of a wide instruction must be 0"
	case rest[0].Imm != 0 && !form.Has(OperandImm64|OperandNext):
		return fmt.Sprintf("next_imm is unused and must be 0, not %d", rest[0].Imm)
	}
	return ""
}

// whyUnknown explains an encoding that matches no form, by the nearest one.
func whyUnknown(ins Instruction) string {
	switch {
	case ins.Opcode == 0xbf && ins.Offset == 1:
		return "addr_space_cast is not yet supported"
	case ins.Opcode == 0x0d:
		return "gotox is not yet supported"
	}
	reason, fewest := fmt.Sprintf("unknown opcode %#02x", ins.Opcode), 5
	for _, form := range byOpcode[ins.Opcode] {
		if wrong := form.mismatches(ins); len(wrong) < fewest {
			reason, fewest = wrong[0], len(wrong)
		}
	}
	return reason
}

// mismatches describes each field of ins that differs from what the form fixes.
func (f *Form) mismatches(ins Instruction) []string {
	var wrong []string
	check := func(name string, field func(Instruction) int32) {
		got := field(f.withoutOperands(ins))
		if got == field(f.Fixed) {
			return
		}
		for _, sibling := range byOpcode[ins.Opcode] {
			if field(sibling.Fixed) != 0 {
				wrong = append(wrong, fmt.Sprintf("opcode %#02x has no meaning with %s %d", ins.Opcode, name, got))
				return
			}
		}
		wrong = append(wrong, fmt.Sprintf("opcode %#02x does not use its %s field, which must be 0, not %d", ins.Opcode, name, got))
	}
	check("dst", func(i Instruction) int32 { return int32(i.Dst) })
	check("src", func(i Instruction) int32 { return int32(i.Src) })
	check("offset", func(i Instruction) int32 { return int32(i.Offset) })
	check("imm", func(i Instruction) int32 { return i.Imm })
	return wrong
}
