package passes

import (
	"math"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// simplify folds constants, applies algebra, and recovers the operations that
// BPF has to spell out: rotates and extensions.
//
// It leaves a constant as the second argument, a subtraction of one as an
// addition, and every truncation as a 64-bit And.
func simplify(f *ir.Func) (changed bool) {
	visit := func(v *ir.Value) {
		op := v.Op
		for v.Resolve(); simplifyOnce(f, v); v.Resolve() {
			changed = true
		}
		changed = changed || v.Op != op
	}
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			visit(v)
		}
		visit(b.End)
	}
	return changed
}

const low32 = math.MaxUint32

// simplifyOnce applies one rule to v, and reports whether to try again.
func simplifyOnce(f *ir.Func, v *ir.Value) bool {
	switch v.Op {
	case ir.Branch, ir.Select:
		return simplifyComparison(f, v)
	case ir.Write, ir.FrameWrite, ir.Store:
		return skipExtension(v, len(v.Args)-1, v.Width)
	}
	if !v.Op.IsPure() {
		return false
	}
	if v.Args[0].Op == ir.Const && v.Args[len(v.Args)-1].Op == ir.Const {
		if result, ok := fold(v, v.Args[0].Aux, v.Args[len(v.Args)-1].Aux); ok {
			v.Replace(f.Const(result))
		}
		return false
	}
	if v.Op.IsCommutative() && v.Args[0].Op == ir.Const {
		v.Args[0], v.Args[1], v.Flags = v.Args[1], v.Args[0], 0
	}
	width := v.Width
	if v.Op == ir.SignExtend {
		width = isa.Width(v.Aux)
	}
	if skipExtension(v, 0, width) {
		return true
	}
	switch {
	case len(v.Args) == 1:
		if x := v.Args[0]; v.Op == ir.Swap && x.Op == ir.Swap && x.Width == v.Width {
			return truncate(f, v, x.Args[0], v.Width)
		}
		return false
	case v.Args[1].Op == ir.Const:
		return simplifyWithConst(f, v, v.Args[0], v.Args[1].Aux&ir.Mask(v.Width))
	}
	return skipExtension(v, 1, v.Width) || simplifyBinary(f, v, v.Args[0], v.Args[1])
}

// evaluate sets r to the results of a pure operation other than Select on a and, if it has two arguments, b.
func evaluate(r *bounds.Range, v *ir.Value, a, b *bounds.Range) {
	switch op := v.Op.BPF(); {
	case op != 0:
		r.SetALU(op, v.Width, a, b)
	case v.Op == ir.Swap:
		*r = a.Swap(v.Width)
	case v.Op == ir.SignExtend:
		*r = a.SignExtend(isa.Width(v.Aux)).Truncate(v.Width)
	case v.Op == ir.Rotate:
		*r = a.Rotate(v.Width, int(v.Aux))
	case v.Op == ir.OnesCount, v.Op == ir.LeadingZeros, v.Op == ir.TrailingZeros:
		*r = bounds.Unsigned(0, uint64(v.Width))
	default:
		*r = bounds.Any()
	}
}

// fold is evaluate for constants. It reports false for an operation that it does not know.
func fold(v *ir.Value, x, y uint64) (uint64, bool) {
	if v.Op == ir.MulFold {
		return ir.FoldProduct(x, y), true
	}
	var r, a, b bounds.Range
	a.SetConst(x)
	b.SetConst(y)
	evaluate(&r, v, &a, &b)
	return r.Const()
}

// skipExtension bypasses an argument that only changes bits above the width that v reads.
func skipExtension(v *ir.Value, i int, width isa.Width) bool { return skipUnread(v, i, ir.Mask(width)) }

// skipUnread bypasses an argument that changes none of the bits that v reads.
func skipUnread(v *ir.Value, i int, read uint64) bool {
	arg := v.Args[i]
	switch _, mask, masks := arg.WithConst(ir.And, 64); {
	case masks && mask&read == read, arg.Op == ir.SignExtend && read>>arg.Aux == 0:
		v.Args[i] = arg.Args[0]
	case arg.Op != ir.Or || read > ir.Mask(arg.Width):
		return false
	case possibleBits(arg.Args[1])&read == 0:
		v.Args[i] = arg.Args[0]
	case possibleBits(arg.Args[0])&read == 0:
		v.Args[i] = arg.Args[1]
	default:
		return false
	}
	return true
}

// truncate turns v into the low bits of x.
func truncate(f *ir.Func, v, x *ir.Value, width isa.Width) bool {
	return become(f, v, ir.And, 64, x, ir.Mask(width))
}

func become(f *ir.Func, v *ir.Value, op ir.Op, width isa.Width, x *ir.Value, c uint64) bool {
	v.Become(op, width, x, f.Const(c&ir.Mask(width)))
	return true
}

func replace(v, with *ir.Value) bool {
	v.Replace(with)
	return false
}

func simplifyWithConst(f *ir.Func, v, x *ir.Value, c uint64) bool {
	w := v.Width
	power, isPower := uint64(bits.TrailingZeros64(c)), bits.OnesCount64(c) == 1
	switch v.Op {
	case ir.Sub:
		return become(f, v, ir.Add, w, x, -c)
	case ir.Add, ir.Or, ir.Xor:
		if c == 0 {
			return truncate(f, v, x, w)
		}
		if y, inner, ok := x.WithConst(v.Op, w); ok {
			both, _ := fold(v, inner, c)
			return become(f, v, v.Op, w, y, both)
		}
	case ir.Mul, ir.Div, ir.SDiv:
		switch {
		case c == 0:
			return replace(v, f.Const(0))
		case isPower && v.Op == ir.Mul:
			return become(f, v, ir.Shl, w, x, power)
		case isPower && v.Op == ir.Div, c == 1:
			return become(f, v, ir.Shr, w, x, power)
		}
	case ir.Mod, ir.SMod:
		if c == 0 || c == 1 || isPower && v.Op == ir.Mod {
			return become(f, v, ir.And, w, x, c-1)
		}
	case ir.And:
		return simplifyMask(f, v, x, c)
	case ir.Shl, ir.Shr, ir.Sar:
		return simplifyShift(f, v, x, c&uint64(w-1))
	}
	return v.Args[1].Aux != c && become(f, v, v.Op, w, x, c)
}

func simplifyMask(f *ir.Func, v, x *ir.Value, mask uint64) bool {
	if y, inner, ok := x.WithConst(ir.And, 64); ok {
		return become(f, v, ir.And, 64, y, mask&inner)
	}
	switch possible := possibleBits(x); {
	case skipUnread(v, 0, mask):
		return true
	case possible&mask == 0:
		return replace(v, f.Const(0))
	case possible&^mask == 0:
		return replace(v, x)
	case mask == low32 && x.Uses == 1 && narrows(x):
		v.Become(x.Op, 32, x.Args...)
		return true
	}
	return v.Width == 32 && become(f, v, ir.And, 64, x, mask)
}

// possibleBits returns the bits that may be set in v, judging by v alone.
func possibleBits(v *ir.Value) uint64 {
	switch v.Op {
	case ir.Const:
		return v.Aux
	case ir.And:
		if c, ok := v.Args[1].Const(); ok {
			return c & ir.Mask(v.Width)
		}
	case ir.Shr:
		if c, ok := v.Args[1].Const(); ok {
			return ir.Mask(v.Width) >> (c & uint64(v.Width-1))
		}
	case ir.Shl:
		if c, ok := v.Args[1].Const(); ok {
			return ir.Mask(v.Width) << (c & uint64(v.Width-1)) & ir.Mask(v.Width)
		}
	case ir.Read, ir.FrameRead, ir.Load, ir.Atomic:
		return ir.Mask(v.Width)
	case ir.OnesCount, ir.LeadingZeros, ir.TrailingZeros:
		return 2*uint64(v.Width) - 1
	}
	if v.Op.IsPure() && v.Op != ir.Select {
		return ir.Mask(v.Width)
	}
	return math.MaxUint64
}

func simplifyShift(f *ir.Func, v, x *ir.Value, by uint64) bool {
	w := v.Width
	if by == 0 {
		return truncate(f, v, x, w)
	}
	if y, inner, ok := x.WithConst(v.Op, w); ok && inner < uint64(w) && inner+by < uint64(w) {
		return become(f, v, v.Op, w, y, inner+by)
	}
	if y, inner, ok := x.WithConst(ir.Shl, w); ok && inner == by {
		switch kept := uint64(w) - by; {
		case v.Op == ir.Shr:
			return become(f, v, ir.And, 64, y, ir.Mask(w)>>by)
		case v.Op == ir.Sar && (kept == 8 || kept == 16 || kept == 32):
			v.Become(ir.SignExtend, w, y)
			v.Aux = kept
			return true
		}
	}
	if v.Op == ir.Shr && x.Op == ir.Or && skipUnread(v, 0, ir.Mask(w)>>by<<by) {
		return true
	}
	// Code without 32-bit instructions masks first.
	if y, mask, ok := x.WithConst(ir.And, 64); ok && v.Op == ir.Shr && by < 32 && mask>>by == low32>>by {
		return become(f, v, ir.Shr, 32, y, by)
	}
	return v.Args[1].Aux != by && become(f, v, v.Op, w, x, by)
}

func simplifyBinary(f *ir.Func, v, x, y *ir.Value) bool {
	w := v.Width
	switch v.Op {
	case ir.Shl, ir.Shr, ir.Sar:
		if count, mask, ok := y.WithConst(ir.And, 64); ok && ^mask&uint64(w-1) == 0 {
			v.Args[1] = count
			return true
		}
	case ir.Sub:
		return simplifyDifference(f, v, x, y)
	case ir.And:
		return x == y && truncate(f, v, x, w)
	case ir.Add, ir.Or, ir.Xor:
		switch {
		case x == y && v.Op == ir.Xor:
			return replace(v, f.Const(0))
		case x == y && v.Op == ir.Or:
			return truncate(f, v, x, w)
		}
		return becomeRotate(v, x, y) || becomeRotate(v, y, x)
	}
	return false
}

func simplifyDifference(f *ir.Func, v, x, y *ir.Value) bool {
	a, aOffset := x.Offset()
	b, bOffset := y.Offset()
	switch {
	case a == b:
		return replace(v, f.Const((aOffset-bOffset)&ir.Mask(v.Width)))
	case aOffset == bOffset && aOffset != 0:
		v.SetArgs(a, b)
		return true
	case x.Is(0):
		v.Become(ir.Neg, v.Width, y)
		return true
	case x.Op == ir.Add && x.Width >= v.Width && x.Args[0] == y:
		return truncate(f, v, x.Args[1], v.Width)
	case x.Op == ir.Add && x.Width >= v.Width && x.Args[1] == y:
		return truncate(f, v, x.Args[0], v.Width)
	}
	return false
}

// becomeRotate matches x<<n joined with x>>(width-n). Their bits are disjoint, so
// it does not matter how they are joined.
func becomeRotate(v, left, right *ir.Value) bool {
	w := left.Width
	x, by, isLeft := left.WithConst(ir.Shl, w)
	y, back, isRight := right.WithConst(ir.Shr, w)
	if !isRight && isLeft && possibleBits(x) <= low32 {
		y, back, isRight = right.WithConst(ir.Shr, 64) // which is the same in either width
	}
	if !isLeft || !isRight || x != y || w > v.Width || by == 0 || by >= uint64(w) || back != uint64(w)-by {
		return false
	}
	v.Become(ir.Rotate, w, x)
	v.Aux = by
	return true
}
