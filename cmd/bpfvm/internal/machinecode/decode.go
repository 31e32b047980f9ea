package machinecode

import (
	"fmt"

	"golang.org/x/arch/arm64/arm64asm"
	"golang.org/x/arch/x86/x86asm"
)

// A decoder returns the text and size of the instruction that code starts with,
// which is at an offset in the image. What it does not know, it prints as data.
type decoder func(code []byte, offset int) (text string, size int)

var decoders = map[string]decoder{"amd64": decodeAMD64, "arm64": decodeARM64}

func decodeAMD64(code []byte, offset int) (string, int) {
	inst, err := x86asm.Decode(code, 64)
	if err != nil || inst.Op == 0 {
		return fmt.Sprintf(".byte %#02x", code[0]), 1
	}
	// An offset of 0 means "unknown" to x86asm, but no jump is there.
	return x86asm.IntelSyntax(inst, uint64(offset), nil), inst.Len
}

func decodeARM64(code []byte, offset int) (string, int) {
	const size = 4
	inst, err := arm64asm.Decode(code)
	if err != nil {
		return fmt.Sprintf(".byte %#x", code[:min(size, len(code))]), size
	}
	text := arm64asm.GNUSyntax(inst)
	for _, arg := range inst.Args {
		if distance, ok := arg.(arm64asm.PCRel); ok {
			text += fmt.Sprintf("  # %#x", int64(offset)+int64(distance))
		}
	}
	return text, size
}
