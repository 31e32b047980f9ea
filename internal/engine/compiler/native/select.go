package native

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// This file holds the selection of instructions and registers that suits every target.

// IsPlainLoad reports whether v is a load of some width that has one use, and nothing folded into it yet.
func IsPlainLoad(v *ir.Value, width isa.Width) bool {
	return v.Op == ir.Load && v.Width == width && v.Flags == 0 && v.Uses == 1
}

// FoldIntoLoad has v's argument do v's work, as flags say, if it is a plain load of some width.
func FoldIntoLoad(v *ir.Value, width isa.Width, flags ir.Flags) {
	if load := v.Args[0]; IsPlainLoad(load, width) {
		load.Flags, load.Uses = flags, v.Uses
		v.Replace(load)
	}
}

// FoldSignedLoad is FoldIntoLoad for the SignExtend v.
func FoldSignedLoad(v *ir.Value) {
	if v.Width == 64 {
		FoldIntoLoad(v, isa.Width(v.Aux), ir.Signed)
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

// IsIndexed reports whether base, the address of an access, is a sum that the access had best do itself.
// One from outside the access's loop is cheaper where it is.
func IsIndexed(base, access *ir.Value) bool {
	return base.Op == ir.Add && base.Width == 64 && base.Block.LoopDepth() >= access.Block.LoopDepth()
}

// Allocate gives registers to a function whose instructions b has selected.
func Allocate(b Backend, f *ir.Func) *regalloc.Allocation {
	usable, frame := b.Registers()
	if !f.Root {
		usable &^= regalloc.SetOf(frame)
	}
	return regalloc.Allocate(f, usable, func(v *ir.Value) regalloc.Demand {
		d := b.Demand(v)
		switch {
		case v.Op == ir.Materialize:
			d.Inline |= regalloc.First
		case v.Op == ir.Guard && v.Args[2].Op == ir.Const:
			d.Inline |= regalloc.Third // its Site has it
		case v.Op == ir.Predict:
			d.Late |= regalloc.First // or a stale result would be compared with itself, and escape its check
		}
		return d
	})
}
