package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// simplifyComparison is simplify's rules for a Branch or a Select.
func simplifyComparison(f *ir.Func, v *ir.Value) bool {
	a, b := v.Args[0], v.Args[1]
	switch {
	case v.Op == ir.Select && v.Args[2] == v.Args[3]:
		return replace(v, v.Args[2])
	case v.Op == ir.Select && guardsZeroCount(v):
		return decide(f, v, v.Cond == isa.JumpNe)
	case a.Op == ir.Const && b.Op == ir.Const:
		return decide(f, v, holds(v, a.Aux, b.Aux))
	case a == b && v.Cond != isa.JumpSet:
		return decide(f, v, holds(v, 0, 0))
	case a.Op == ir.Const:
		v.Args[0], v.Args[1], v.Cond = b, a, ir.Mirror(v.Cond)
		return true
	case v.Width == 64 && comparesAsHalf(a, v.Cond) && comparesAsHalf(b, v.Cond) && v.Cond != isa.JumpSet &&
		(b.Op == ir.Const && extendsAs(b.Aux, a.Op) || a.Op == b.Op):
		v.Width = 32
		return true
	}
	return skipExtension(v, 0, v.Width) || skipExtension(v, 1, v.Width) || skipSelect(v) || skipSwap(f, v)
}

// guardsZeroCount matches a Select that gives for 0 what a count of zeros would anyway.
func guardsZeroCount(v *ir.Value) bool {
	ifZero, count := v.Args[2], v.Args[3]
	if v.Cond == isa.JumpNe {
		ifZero, count = count, ifZero
	}
	return (count.Op == ir.LeadingZeros || count.Op == ir.TrailingZeros) && (v.Cond == isa.JumpEq || v.Cond == isa.JumpNe) &&
		v.Args[1].Is(0) && count.Args[0] == v.Args[0] && count.Width <= v.Width && ifZero.Is(uint64(count.Width))
}

// skipSwap has a test of a number in the other byte order swap its constant instead, where order does not matter.
func skipSwap(f *ir.Func, v *ir.Value) bool {
	swap, b := v.Args[0], v.Args[1]
	if swap.Op != ir.Swap || b.Op != ir.Const || v.Cond != isa.JumpEq && v.Cond != isa.JumpNe && v.Cond != isa.JumpSet {
		return false
	}
	x, c, all := swap.Args[0], b.Aux&ir.Mask(v.Width), ir.Mask(swap.Width)
	if swap.Width > v.Width || c > all || possibleBits(x) > all {
		return false
	}
	swapped, _ := fold(swap, c, c)
	v.Args[0], v.Args[1], v.Flags = x, f.Const(swapped), v.Flags&^ir.Small
	return true
}

// comparesAsHalf reports whether v is a constant, or an extension of 32 bits that keeps cond's order.
func comparesAsHalf(v *ir.Value, cond isa.Op) bool {
	_, mask, masks := v.WithConst(ir.And, 64)
	return v.Op == ir.Const || masks && mask == low32 && !ir.IsSigned(cond) || v.Op == ir.SignExtend && v.Aux == 32 && v.Width == 64
}

func extendsAs(c uint64, extension ir.Op) bool {
	if extension == ir.And {
		return c <= low32
	}
	return ir.FitsInt32(c)
}

// skipSelect makes a test of a choice between constants test what made the choice.
func skipSelect(v *ir.Value) bool {
	choice, b := v.Args[0], v.Args[1]
	if choice.Op != ir.Select || b.Op != ir.Const || choice.Args[2].Op != ir.Const || choice.Args[3].Op != ir.Const {
		return false
	}
	cond := choice.Cond
	first := holds(v, choice.Args[2].Aux, b.Aux)
	if !first {
		cond = ir.Negate(cond)
	}
	if cond == 0 || first == holds(v, choice.Args[3].Aux, b.Aux) {
		return false
	}
	v.Args[0], v.Args[1], v.Cond, v.Width = choice.Args[0], choice.Args[1], cond, choice.Width
	v.Flags &^= ir.Small
	return true
}

// holds evaluates v's condition on two constants.
func holds(v *ir.Value, a, b uint64) bool { return ir.Holds(v.Cond, v.Width, a, b) }

func possible(cond isa.Op, width isa.Width, a, b bounds.Range) bool {
	_, _, ok := bounds.Assume(cond, width, a, b, true)
	return ok
}

// decide replaces a Branch or a Select with its known outcome.
func decide(f *ir.Func, v *ir.Value, holds bool) bool {
	outcome := 1
	if holds {
		outcome = 0
	}
	if v.Op == ir.Select {
		return replace(v, v.Args[2+outcome])
	}
	f.Decide(v.Block, outcome)
	return false
}
