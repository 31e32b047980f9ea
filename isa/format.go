package isa

import (
	"fmt"
	"strconv"
	"strings"
)

// Format returns the instruction that starts at code[at] in LLVM's syntax. A
// slot that is not an instruction is written as data.
func Format(code []Instruction, at int) string {
	ins := code[at]
	form := ins.Form()
	if form == nil || at+form.Slots() > len(code) {
		return fmt.Sprintf(".quad %#016x", LittleEndian.Binary().Uint64(Encode(code[at:at+1], LittleEndian)))
	}
	operands := []string{
		"{dst}", strconv.Itoa(int(ins.Dst)),
		"{src}", strconv.Itoa(int(ins.Src)),
		"{imm}", strconv.Itoa(int(ins.Imm)),
		"{+off}", displacement(int64(ins.Offset)),
		"{jump}", fmt.Sprintf("%+d", ins.Offset),
		"{far}", fmt.Sprintf("%+d", ins.Imm),
	}
	if form.Op.IsWide() {
		operands = append(operands,
			"{imm64}", fmt.Sprintf("%#x", Imm64(code, at)),
			"{+next}", displacement(int64(code[at+1].Imm)))
	}
	return strings.NewReplacer(operands...).Replace(form.LLVM)
}

func displacement(n int64) string {
	if n < 0 {
		return fmt.Sprintf("- %d", -n)
	}
	return fmt.Sprintf("+ %d", n)
}
