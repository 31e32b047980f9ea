package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// An assembler collects code.
type assembler struct{ code []byte }

// Code implements native.Target.
func (a *assembler) Code() []byte { return a.code }

// loopAlignment keeps a short loop within as few of the processor's fetch blocks as it can be.
const loopAlignment = 32

// Align implements native.Target.
func (e *emitter) Align() { e.AddFixup(native.Fixup{Kind: native.AlignFixup, Size: loopAlignment}) }

// Jump implements native.Target.
func (e *emitter) Jump(to native.Label) {
	e.AddFixup(native.Fixup{Kind: native.JumpFixup, To: to, Size: 5})
}

func (e *emitter) call(to native.Label) {
	e.AddFixup(native.Fixup{Kind: native.CallFixup, To: to, Size: 5})
}

func (e *emitter) jumpIf(cond condition, to native.Label) { e.AddFixup(branch(cond, to)) }

// Switch implements native.Target.
func (e *emitter) Switch(inst *regalloc.Inst, table native.Label) {
	e.AddFixup(addressOf(inst.Temp, table))
	e.op(opAdd, 64, inst.Temp, indexed(inst.Temp, e.arg(inst, 0).base, 3, 0))
	e.op(opIndirect, 32, extJmp, direct(inst.Temp))
}

func addressOf(r reg, to native.Label) native.Fixup {
	return native.Fixup{Kind: native.AddressFixup, Test: uint32(r), To: to, Size: 7}
}

func branch(cond condition, to native.Label) native.Fixup {
	return native.Fixup{Kind: native.BranchFixup, Test: uint32(cond), To: to, Size: 6}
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
