package amd64

import "github.com/bpfvm/bpfvm/internal/engine/compiler/native"

// An assembler collects code.
type assembler struct{ code []byte }

// Code implements native.Target.
func (a *assembler) Code() []byte { return a.code }

// loopAlignment keeps a short loop within as few of the processor's fetch blocks as it can be.
const loopAlignment = 32

// MaxSize implements native.Filler.
func (*assembler) MaxSize(kind native.FixupKind) uint8 {
	return [...]uint8{native.JumpFixup: 5, native.BranchFixup: 6, native.CallFixup: 5, native.AddressFixup: 7, native.AlignFixup: loopAlignment}[kind]
}

const shortJump = 2

// Shrink implements native.Filler.
func (*assembler) Shrink(f native.Fixup, distance int) uint8 {
	if distance -= shortJump; (f.Kind == native.JumpFixup || f.Kind == native.BranchFixup) && distance == int(int8(distance)) {
		return shortJump
	}
	return f.Size
}

// Fill implements native.Filler.
func (*assembler) Fill(code []byte, f native.Fixup, distance int) []byte {
	a := assembler{code}
	switch distance -= int(f.Size); {
	case f.Kind == native.AlignFixup:
		a.pad(int(f.Size))
		return a.code
	case f.Size == shortJump && f.Kind == native.JumpFixup:
		return append(code, 0xeb, byte(distance))
	case f.Size == shortJump:
		return append(code, 0x70|byte(f.Test), byte(distance))
	case f.Kind == native.BranchFixup:
		a.bytes(0x0f, 0x80|byte(f.Test))
	case f.Kind == native.JumpFixup:
		a.bytes(0xe9)
	case f.Kind == native.AddressFixup:
		const wide, fromNext = 0x48, 5
		a.bytes(wide|byte(f.Test>>3)<<2, byte(opLea), byte(f.Test&7)<<3|fromNext)
	default:
		a.bytes(0xe8)
	}
	a.imm(uint64(distance), 32)
	return a.code
}

// nops holds the recommended instruction of each length that does nothing.
var nops = [...]string{
	1: "\x90", "\x66\x90", "\x0f\x1f\x00", "\x0f\x1f\x40\x00", "\x0f\x1f\x44\x00\x00", "\x66\x0f\x1f\x44\x00\x00",
	"\x0f\x1f\x80\x00\x00\x00\x00", "\x0f\x1f\x84\x00\x00\x00\x00\x00", "\x66\x0f\x1f\x84\x00\x00\x00\x00\x00",
}

func (a *assembler) pad(n int) {
	for n > 0 {
		nop := nops[min(n, len(nops)-1)]
		a.code, n = append(a.code, nop...), n-len(nop)
	}
}
