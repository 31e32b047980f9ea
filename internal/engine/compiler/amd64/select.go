package amd64

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/isa"
)

// Select implements native.Backend.
func (b Backend) Select(f *ir.Func) {
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		switch v.Op {
		case ir.Load, ir.LoadStable:
			selectAddress(c, v)
		case ir.Atomic:
			// Every load acquires and every store releases, and none moves from here on.
			switch v.Cond {
			case isa.LoadAcquire:
				v.Become(ir.Load, v.Width, v.Args[0], c.Const(0))
				selectAddress(c, v)
			case isa.StoreRelease:
				v.Become(ir.Store, v.Width, v.Args[0], c.Const(0), v.Args[1])
				selectAddress(c, v)
			}
		case ir.Store:
			if x := v.Args[2]; b.MOVBE && x.Op == ir.Swap && x.Width == v.Width && x.Uses == 1 && x.Args[0].Op != ir.Const {
				v.Args[2], v.Flags = x.Args[0], v.Flags|ir.Swapped
			}
			selectAddress(c, v)
		case ir.Swap:
			if b.MOVBE && v.Width > 16 {
				native.FoldIntoLoad(v, v.Width, ir.Swapped)
			}
		case ir.SignExtend:
			native.FoldSignedLoad(v)
		case ir.OnesCount:
			if !b.POPCNT {
				expandOnesCount(c, v)
			}
		case ir.Mul:
			selectProduct(c, v)
		case ir.Branch, ir.Select:
			selectTest(c, v)
		}
	})
	f.RemoveDead()
	for _, block := range f.Blocks {
		selectSums(f, block)
		fuseLoads(block)
	}
}

// fuseLoads lets arithmetic take its operand from memory, and leave its result
// there. It only joins neighbours, so no access passes another.
func fuseLoads(b *ir.Block) {
	for i := 1; i < len(b.Values); i++ {
		load, v := b.Values[i-1], b.Values[i]
		if v.Op < ir.Add || v.Op > ir.Xor || arithmeticOps[v.Op] == 0 || !native.IsPlainLoad(load, v.Width) {
			continue
		}
		other := v.Args[0]
		if other == load {
			other = v.Args[1]
		} else if v.Args[1] != load {
			continue
		}
		// Sub can have memory on its right when it loads, or on its left when it updates.
		onLeft, op := v.Args[0] == load, v.Op
		if store := b.Values[min(i+1, len(b.Values)-1)]; storesBack(store, v, load) && op != ir.Mul && (onLeft || op != ir.Sub) {
			store.Op, store.Cond, store.Args[2] = ir.Update, op.BPF(), other
		} else if !other.Op.IsFloating() && (!onLeft || op != ir.Sub) {
			v.Become(ir.WithLoad, v.Width, load.Args[0], load.Args[1], other)
			v.Cond, v.Scale, v.Aux = op.BPF(), load.Scale, load.Aux
		}
	}
}

// storesBack reports whether store is the only use of v, and puts it where load read.
func storesBack(store, v, load *ir.Value) bool {
	return store.Op == ir.Store && store.Flags == 0 && store.Args[2] == v && v.Uses == 1 && store.Width == load.Width &&
		store.Args[0] == load.Args[0] && store.Args[1] == load.Args[1] && store.Scale == load.Scale && store.Aux == load.Aux
}

// scaled matches a shift that an address can do.
func scaled(v *ir.Value, width isa.Width) (*ir.Value, uint8) {
	if x, by, ok := v.WithConst(ir.Shl, v.Width); ok && by <= 3 && v.Width >= width {
		return x, uint8(by)
	}
	return v, 0
}

// selectAddress folds the arithmetic of an access's address into the access.
func selectAddress(c *ir.Cursor, v *ir.Value) {
	base, offset := v.Args[0].Offset()
	disp, index := v.Aux+offset, c.Const(0)
	if base.Op == ir.Const {
		base, disp = c.Const(0), disp+base.Aux
	}
	switch {
	case !ir.FitsInt32(disp):
		// Most of a module's regions can share the register that holds the large part.
		const small = 1<<30 - 1
		base, index, disp = c.Const(disp&^small), base, disp&small
	case native.IsIndexed(base, v):
		base, index = base.Args[0], base.Args[1]
	}
	if _, by := scaled(base, 64); by > 0 || index.Op == ir.State {
		base, index = index, base
	}
	v.Args[1], v.Scale = scaled(index, 64)
	v.Args[0], v.Aux = base, disp
}

// selectSums does shifts along with additions, where nothing else needs them.
func selectSums(f *ir.Func, b *ir.Block) {
	for _, v := range b.Values {
		if v.Op == ir.Add {
			selectSum(f, v)
		}
	}
	b.Values = slices.DeleteFunc(b.Values, func(v *ir.Value) bool { return v.Op == ir.Invalid })
}

func selectSum(f *ir.Func, v *ir.Value) {
	x, y := v.Args[0], v.Args[1]
	foldable := func(part *ir.Value) bool { return part.Uses == 1 && part.Block == v.Block }
	if disp, ok := y.Const(); ok {
		if index, by := scaled(x, v.Width); by > 0 && foldable(x) && isImmediate(y, v.Width) {
			v.Become(ir.Address, v.Width, f.Const(0), index)
			v.Scale, v.Aux = by, disp
			x.Remove()
		}
		return
	}
	for range 2 {
		if index, by := scaled(y, v.Width); by > 0 && foldable(y) {
			v.Become(ir.Address, v.Width, x, index)
			v.Scale = by
			y.Remove()
			return
		}
		x, y = y, x
	}
}

// selectProduct multiplies by a small constant in one or two quick steps instead of one slow one.
func selectProduct(c *ir.Cursor, v *ir.Value) {
	x, factor, ok := v.WithConst(ir.Mul, v.Width)
	shift := uint64(bits.TrailingZeros64(factor))
	if odd := factor >> shift; ok && shift < 32 && (odd == 3 || odd == 5 || odd == 9) {
		product := c.Emit(ir.Address, v.Width, x, x)
		product.Scale, product.Uses = uint8(bits.TrailingZeros64(odd-1)), v.Uses
		if shift == 0 {
			v.Replace(product)
		} else {
			v.Become(ir.Shl, v.Width, product, c.Const(shift))
		}
	} else if ok && factor < 1<<31 && bits.OnesCount64(factor-1) == 1 && v.Block.Loop != nil {
		// As in the hashes of strings, where each iteration waits for the last.
		shifted := c.EmitConst(ir.Shl, v.Width, x, uint64(bits.TrailingZeros64(factor-1)))
		shifted.Uses = 1
		v.Become(ir.Add, v.Width, shifted, x)
	}
}

// selectTest tests bits in place of masking or extending and then comparing.
func selectTest(c *ir.Cursor, v *ir.Value) {
	native.FoldBitTest(v)
	x, minusOne := v.Args[0], v.Args[1].Is(ir.Mask(v.Width)) || v.Args[1].Is(ir.Mask(64))
	negative := v.Args[1].Is(0) && v.Cond == isa.JumpSLt || minusOne && v.Cond == isa.JumpSLe
	nonNegative := v.Args[1].Is(0) && v.Cond == isa.JumpSGe || minusOne && v.Cond == isa.JumpSGt
	if x.Op == ir.SignExtend && x.Uses == 1 && x.Width >= v.Width && (negative || nonNegative) {
		if v.Cond, v.Args[0], v.Args[1] = isa.JumpSet, x.Args[0], c.Const(1<<(x.Aux-1)); nonNegative {
			v.Flags ^= ir.Inverted
		}
	}
	if mask, ok := v.Args[1].Const(); ok && v.Cond == isa.JumpSet && mask <= ir.Mask(32) {
		v.Width = 32
	}
}
