package isa

import (
	"fmt"
	"strconv"
	"strings"
)

// Format returns the instruction that starts at code[at] in LLVM's syntax. A
// slot that is not an instruction is written as data.
func Format(code []Instruction, at int) string {
	form := FormAt(code, at)
	if form == nil {
		return fmt.Sprintf(".quad %#016x", LittleEndian.Binary().Uint64(Encode(code[at:at+1], LittleEndian)))
	}
	return Expand(form.LLVM, code, at)
}

// FormAt is like [Instruction.Form], but also returns nil if the instruction
// names a register that does not exist, or has a malformed second slot.
func FormAt(code []Instruction, at int) *Form {
	if encodingFlaw(code, at) != "" {
		return nil
	}
	return code[at].Form()
}

// Expand fills in the placeholders of a template, such as [Form.Mnemonic], from
// the instruction that starts at code[at].
func Expand(template string, code []Instruction, at int) string {
	var text strings.Builder
	for ins := code[at]; ; {
		before, rest, found := strings.Cut(template, "{")
		text.WriteString(before)
		if !found {
			return text.String()
		}
		var name string
		name, template, _ = strings.Cut(rest, "}")
		spaced := strings.HasSuffix(before, " ")
		switch placeholders["{"+name+"}"] {
		case OperandDst:
			text.WriteString(strconv.Itoa(int(ins.Dst)))
		case OperandSrc:
			text.WriteString(strconv.Itoa(int(ins.Src)))
		case OperandImm:
			text.WriteString(strconv.Itoa(int(ins.Imm)))
		case OperandOffset:
			text.WriteString(displacement(int64(ins.Offset), spaced))
		case OperandJump:
			fmt.Fprintf(&text, "%+d", ins.Offset)
		case OperandFarJump:
			fmt.Fprintf(&text, "%+d", ins.Imm)
		case OperandImm64:
			fmt.Fprintf(&text, "%#x", Imm64(code, at))
		case OperandNext:
			text.WriteString(displacement(int64(code[at+1].Imm), spaced))
		}
	}
}

// displacement writes n with its sign, and a space after that if one comes before.
func displacement(n int64, spaced bool) string {
	signed := fmt.Sprintf("%+d", n)
	if spaced {
		return signed[:1] + " " + signed[1:]
	}
	return signed
}
