package arm64

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/isa"
)

// Select implements native.Backend. It leaves what it has folded in Aux and Scale:
//
//	Add, Sub, And, Or, Xor, Branch   Aux is the modifier of a second argument that is not constant
//	Shl, Shr, Sar                    Scale, unless 0, is how many bits a shift by a constant moves
//	Load, LoadStable, Store          if there is an index, Aux is its extension and Scale its shift
//	Select                           Aux is the opcode and Scale the width of the result
//
// Each round matches only operations that no earlier round has given such a meaning.
func (Backend) Select(f *ir.Func) {
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		switch v.Op {
		case ir.Load, ir.LoadStable, ir.Store:
			selectAddress(c, v)
		case ir.SignExtend:
			native.FoldSignedLoad(v)
		case ir.Mul:
			selectProduct(c, v)
		case ir.Branch, ir.Select:
			native.FoldBitTest(v)
		}
	})
	f.RemoveDead()
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		switch v.Op {
		case ir.Add, ir.Sub, ir.And, ir.Or, ir.Xor, ir.Branch:
			selectOperand(v)
		case ir.Select:
			selectChoice(c, v)
		}
	})
	f.RemoveDead()
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		switch v.Op {
		case ir.And, ir.Shl, ir.Shr, ir.Sar:
			selectField(c, v)
		}
	})
}

func modifierOf(v *ir.Value) modifier { return modifier(v.Aux) }

// foldable reports whether doing part's work in user saves an instruction.
func foldable(part, user *ir.Value) bool {
	return part.Uses == 1 && part.Block != nil && part.Block.LoopDepth() >= user.Block.LoopDepth()
}

// constantShift matches a whole shift of one kind, at its own width.
func constantShift(v *ir.Value, op ir.Op) (x *ir.Value, by uint64, ok bool) {
	if x, by, ok = v.WithConst(op, v.Width); !ok || v.Scale != 0 {
		return nil, 0, false
	}
	return x, by % uint64(v.Width), true
}

// lowBits matches a mask that keeps the low size bits.
func lowBits(v *ir.Value) (x *ir.Value, size uint64, ok bool) {
	x, mask, ok := v.WithConst(ir.And, v.Width)
	size, isLow := maskSize(mask & ir.Mask(v.Width))
	return x, size, ok && isLow
}

func maskSize(mask uint64) (uint64, bool) {
	return uint64(bits.Len64(mask)), mask != 0 && mask&(mask+1) == 0
}

// extension matches a value whose low width bits extend 8, 16 or 32 bits of another.
func extension(v *ir.Value, width isa.Width) (x *ir.Value, from isa.Width, signed, ok bool) {
	if v.Op == ir.SignExtend && v.Width >= width {
		return v.Args[0], isa.Width(v.Aux), true, true
	}
	x, size, ok := lowBits(v)
	return x, isa.Width(size), false, ok && (size == 8 || size == 16 || size == 32)
}

// selectAddress folds the arithmetic of an access's address into the access, which
// can have a displacement or an index but not both.
func selectAddress(c *ir.Cursor, v *ir.Value) {
	base, offset := v.Args[0].Offset()
	disp := int64(v.Aux + offset)
	if base.Op == ir.Const {
		// Neighbouring accesses share the register that holds the rest.
		disp += int64(base.Aux)
		near := nearPart(disp, v.Width)
		base, disp = c.Const(uint64(disp-near)), near
	}
	switch {
	case disp == 0 && native.IsIndexed(base, v):
		selectIndex(v, base.Args[0], base.Args[1])
	case fitsAccess(disp, v.Width) || fitsArithmetic(disp-nearPart(disp, v.Width)):
		v.Args[0], v.Aux = base, uint64(disp)
	case base.Uses == 1:
		selectIndex(v, c.Const(uint64(disp)), base)
	default:
		near := nearPart(disp, v.Width)
		v.Args[0], v.Aux = c.Plus(base, uint64(disp-near)), uint64(near)
	}
}

// selectIndex makes x + y the address of v.
func selectIndex(v, x, y *ir.Value) {
	index, how, scale := asIndex(y, v.Width)
	if other, otherHow, otherScale := asIndex(x, v.Width); index == y && other != x || y.Op == ir.State {
		x, index, how, scale = y, other, otherHow, otherScale
	}
	if v.Args[0], v.Args[1], v.Aux, v.Scale = x, index, uint64(how), scale; index.Is(0) {
		v.Aux, v.Scale = 0, 0
	}
}

// asIndex strips from v what an access of some width can do to its index.
func asIndex(v *ir.Value, width isa.Width) (index *ir.Value, how modifier, scale uint8) {
	if x, by, ok := constantShift(v, ir.Shl); ok && v.Width == 64 && 1<<by == uint64(width.Bytes()) {
		v, scale = x, uint8(by)
	}
	if x, from, signed, ok := extension(v, 64); ok && from == 32 {
		return x, extended(32, signed, 0), scale
	}
	return v, wholeIndex, scale
}

// selectProduct multiplies by a constant with a shifted addition, which is quicker and needs no register.
func selectProduct(c *ir.Cursor, v *ir.Value) {
	x, factor, ok := v.WithConst(ir.Mul, v.Width)
	factor &= ir.Mask(v.Width)
	shift := uint64(bits.TrailingZeros64(factor))
	even := factor>>shift - 1
	if !ok || bits.OnesCount64(even) != 1 {
		return
	}
	part := c.EmitConst(ir.Shl, v.Width, x, uint64(bits.TrailingZeros64(even)))
	if shift == 0 {
		v.Become(ir.Add, v.Width, x, part)
	} else {
		v.Become(ir.Shl, v.Width, c.Emit(ir.Add, v.Width, x, part), c.Const(shift))
	}
}

// selectOperand folds into v whatever it can of the operation that gives one of its arguments.
func selectOperand(v *ir.Value) {
	if v.Aux = 0; v.Args[1].Op == ir.Const && takesImmediate(v, v.Args[1].Aux) {
		return
	}
	if foldOperand(v, v.Args[0], v.Args[1]) {
		return
	}
	switch {
	case v.Op.IsCommutative():
		foldOperand(v, v.Args[1], v.Args[0])
	case v.Op == ir.Branch && foldOperand(v, v.Args[1], v.Args[0]):
		v.Cond = ir.Mirror(v.Cond)
	}
}

// foldOperand gives v the arguments x and y, if it can do y's work as well.
func foldOperand(v, x, y *ir.Value) bool {
	if !foldable(y, v) {
		return false
	}
	if (v.Op == ir.Add || v.Op == ir.Sub) && y.Op == ir.Mul && y.Width >= v.Width {
		subtracts := v.Op == ir.Sub
		if v.Become(ir.MulAdd, v.Width, y.Args[0], y.Args[1], x); subtracts {
			v.Flags = ir.Inverted
		}
		return true
	}
	match := arithmeticOperand
	if v.Op == ir.And || v.Op == ir.Or || v.Op == ir.Xor || v.Cond == isa.JumpSet {
		match = logicalOperand
	}
	// A constant would be taken for an immediate, which has no modifier.
	inner, how := match(y, v)
	if inner == y || inner.Op == ir.Const {
		return false
	}
	v.Args[0], v.Args[1], v.Aux = x, inner, uint64(how)
	return true
}

// arithmeticOperand strips from y what an addition or a comparison can do to its operand.
func arithmeticOperand(y, user *ir.Value) (*ir.Value, modifier) {
	unshifted, by := y, uint64(0)
	if x, n, ok := constantShift(y, ir.Shl); ok && n <= maxExtendedShift && y.Width >= user.Width && foldable(x, user) {
		unshifted, by = x, n
	}
	if x, from, signed, ok := extension(unshifted, user.Width); ok {
		return x, extended(from, signed, by)
	}
	return shiftedOperand(y, user.Width)
}

// logicalOperand is arithmeticOperand for a logical operation.
func logicalOperand(y, user *ir.Value) (*ir.Value, modifier) {
	var how modifier
	if isComplement(y) && y.Width >= user.Width {
		if y, how = y.Args[0], complemented; !foldable(y, user) {
			return y, how
		}
	}
	if y.Op == ir.Rotate && y.Width == user.Width {
		return y.Args[0], how | shifted(ror, -y.Aux%uint64(y.Width))
	}
	y, shift := shiftedOperand(y, user.Width)
	return y, how | shift
}

func shiftedOperand(y *ir.Value, width isa.Width) (*ir.Value, modifier) {
	if x, by, ok := constantShift(y, ir.Shl); ok && y.Width >= width && by < uint64(width) {
		return x, shifted(lsl, by)
	}
	if x, by, ok := constantShift(y, ir.Shr); ok && y.Width == width {
		return x, shifted(lsr, by)
	}
	if x, by, ok := constantShift(y, ir.Sar); ok && y.Width == width {
		return x, shifted(asr, by)
	}
	return y, 0
}

// selectChoice folds an increment, a complement or a negation into one arm of a Select.
func selectChoice(c *ir.Cursor, v *ir.Value) {
	v.Aux, v.Scale = uint64(opCsel), 64
	for _, i := range []int{3, 2} {
		arm, other := v.Args[i], v.Args[5-i]
		var op opcode
		switch _, step, adds := arm.WithConst(ir.Add, arm.Width); {
		case arm.Is(1):
			op, arm = opCsinc, c.Const(0)
		case arm.Is(ir.Mask(64)):
			op, arm = opCsinv, c.Const(0)
		case !foldable(arm, v) || arm.Width < 64 && !isNarrow(other):
			continue
		case adds && step == 1:
			op, arm, v.Scale = opCsinc, arm.Args[0], uint8(arm.Width)
		case isComplement(arm):
			op, arm, v.Scale = opCsinv, arm.Args[0], uint8(arm.Width)
		case arm.Op == ir.Neg:
			op, arm, v.Scale = opCsneg, arm.Args[0], uint8(arm.Width)
		default:
			continue
		}
		if v.Aux, v.Args[2], v.Args[3] = uint64(op), other, arm; i == 2 {
			v.Flags ^= ir.Inverted
		}
		return
	}
}

// isNarrow reports whether v's high half is plainly zero.
func isNarrow(v *ir.Value) bool {
	if v.Op == ir.Const {
		return v.Aux <= ir.Mask(32)
	}
	return v.Width <= 32 && (v.Op.IsPure() && v.Op != ir.Select || v.Op == ir.Load && v.Flags&ir.Signed == 0)
}

// selectField turns a shift with a mask, or two shifts, into one move of a bit field.
func selectField(c *ir.Cursor, v *ir.Value) {
	inner := v.Args[0]
	if v.Args[1].Op != ir.Const || !foldable(inner, v) {
		return
	}
	move := func(op ir.Op, width isa.Width, by, size uint64) {
		v.Become(op, width, inner.Args[0], c.Const(by))
		v.Scale = uint8(min(size, uint64(width)-by))
	}
	by := v.Args[1].Aux % uint64(v.Width)
	switch v.Op {
	case ir.And:
		_, size, isLow := lowBits(v)
		if _, from, ok := constantShift(inner, ir.Shr); ok && isLow {
			move(ir.Shr, inner.Width, from, size)
		} else if _, from, ok := constantShift(inner, ir.Sar); ok && isLow && from+size <= uint64(inner.Width) {
			move(ir.Shr, inner.Width, from, size)
		}
	case ir.Shl:
		if _, size, ok := lowBits(inner); ok {
			move(ir.Shl, v.Width, by, size)
		}
	default:
		if _, left, ok := constantShift(inner, ir.Shl); ok && inner.Width == v.Width && left <= by {
			move(v.Op, v.Width, by-left, uint64(v.Width)-by)
		} else if _, mask, ok := inner.WithConst(ir.And, inner.Width); ok && v.Op == ir.Shr {
			if size, ok := maskSize(mask & ir.Mask(inner.Width) >> by); ok {
				move(ir.Shr, v.Width, by, size)
			}
		}
	}
}
