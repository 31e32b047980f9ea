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
func (e *emitter) Align() { e.AddGap(native.Gap{Kind: native.AlignGap, Size: loopAlignment}) }

// Jump implements native.Target.
func (e *emitter) Jump(to native.Label) { e.AddGap(native.Gap{Kind: native.JumpGap, To: to, Size: 5}) }

func (e *emitter) call(to native.Label) { e.AddGap(native.Gap{Kind: native.CallGap, To: to, Size: 5}) }

func (e *emitter) jumpIf(cond condition, to native.Label) { e.AddGap(branch(cond, to)) }

// Switch implements native.Target.
func (e *emitter) Switch(inst *regalloc.Inst, table native.Label) {
	e.AddGap(addressOf(inst.Temp, table))
	e.op(opAdd, 64, inst.Temp, indexed(inst.Temp, e.arg(inst, 0).base, 3, 0))
	e.op(opIndirect, 32, extJmp, direct(inst.Temp))
}

func addressOf(r reg, to native.Label) native.Gap {
	return native.Gap{Kind: native.AddressGap, Test: uint32(r), To: to, Size: 7}
}

func branch(cond condition, to native.Label) native.Gap {
	return native.Gap{Kind: native.BranchGap, Test: uint32(cond), To: to, Size: 6}
}

const shortJump = 2

// Shrink implements native.Filler.
func (*assembler) Shrink(g native.Gap, distance int) uint8 {
	if distance -= shortJump; (g.Kind == native.JumpGap || g.Kind == native.BranchGap) && distance == int(int8(distance)) {
		return shortJump
	}
	return g.Size
}

// Fill implements native.Filler.
func (*assembler) Fill(code []byte, g native.Gap, distance int) []byte {
	a := assembler{code}
	switch distance -= int(g.Size); {
	case g.Kind == native.AlignGap:
		a.pad(int(g.Size))
		return a.code
	case g.Size == shortJump && g.Kind == native.JumpGap:
		return append(code, 0xeb, byte(distance))
	case g.Size == shortJump:
		return append(code, 0x70|byte(g.Test), byte(distance))
	case g.Kind == native.BranchGap:
		a.bytes(0x0f, 0x80|byte(g.Test))
	case g.Kind == native.JumpGap:
		a.bytes(0xe9)
	case g.Kind == native.AddressGap:
		const wide, fromNext = 0x48, 5
		a.bytes(wide|byte(g.Test>>3)<<2, byte(opLea), byte(g.Test&7)<<3|fromNext)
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
