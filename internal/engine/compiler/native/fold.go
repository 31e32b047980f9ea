package native

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file holds the instruction selection that suits every target.

// FoldSignedLoad has a load do the work of the SignExtend v, if nothing else uses it.
func FoldSignedLoad(v *ir.Value) {
	if load := v.Args[0]; v.Width == 64 && load.Op == ir.Load && uint64(load.Width) == v.Aux && load.Flags == 0 && load.Uses == 1 {
		load.Flags, load.Uses = ir.Signed, v.Uses
		v.Replace(load)
	}
}

// FoldBitTest turns a Branch or a Select that compares a mask's result with zero into a test of the bits.
func FoldBitTest(v *ir.Value) {
	masked := v.Args[0]
	if v.Cond != isa.JumpEq && v.Cond != isa.JumpNe || !v.Args[1].Is(0) || masked.Op != ir.And || masked.Uses != 1 {
		return
	}
	if v.Cond == isa.JumpEq {
		v.Flags ^= ir.Inverted
	}
	v.Cond, v.Width, v.Args[0], v.Args[1] = isa.JumpSet, min(v.Width, masked.Width), masked.Args[0], masked.Args[1]
}
