package passes

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// narrow does in 32 bits whatever has a high half that nothing reads. Code built
// for the first two versions of BPF has no 32-bit instructions, so this is what
// uncovers its rotates and makes its extensions needless.
func narrow(f *ir.Func) (changed bool) {
	read, candidates := findReadBits(f)
	for _, v := range candidates {
		switch n := read[v.ID]; {
		case !fitsHalf(v, n):
		case extends(v):
			v.Replace(v.Args[0])
			changed = true
		default:
			v.Width = 32
		}
	}
	return changed
}

// findReadBits returns how many low bits of each value are read, and some values
// among which are all that fit half. Going backwards, it meets uses before their
// value, except around a cycle.
func findReadBits(f *ir.Func) (read []uint8, candidates []*ir.Value) {
	type use struct {
		value *ir.Value
		bits  uint8
	}
	var late []use
	read = make([]uint8, f.NumIDs())
	visit := func(v *ir.Value) {
		if fitsHalf(v, read[v.ID]) {
			candidates = append(candidates, v)
		}
		for i, arg := range v.Args {
			if n := bitsRead(v, i, read[v.ID]); v.Op == ir.Phi && v.Block.Preds[i].Retreats(v.Block) {
				late = append(late, use{arg, n})
			} else {
				read[arg.ID] = max(read[arg.ID], n)
			}
		}
	}
	for _, b := range slices.Backward(f.Blocks) {
		visit(b.End)
		for _, v := range slices.Backward(b.Values) {
			visit(v)
		}
		for _, phi := range b.Phis {
			visit(phi)
		}
	}
	for len(late) > 0 {
		u := late[len(late)-1]
		if late = late[:len(late)-1]; u.bits > read[u.value.ID] {
			n := (u.bits + 7) &^ 7 // so that no value is raised more than eight times
			read[u.value.ID] = n
			for i, arg := range u.value.Args {
				late = append(late, use{arg, bitsRead(u.value, i, n)})
			}
		}
	}
	return read, candidates
}

// bitsRead returns how many low bits of its ith argument v needs, if n of its own are read.
func bitsRead(v *ir.Value, i int, n uint8) uint8 {
	width := uint8(v.Width)
	switch v.Op {
	case ir.Phi:
		return n
	case ir.Select:
		if i >= 2 {
			return n
		}
	case ir.And:
		if mask, ok := v.Args[1].Const(); ok {
			return min(n, width, uint8(bits.Len64(mask)))
		}
		return min(n, width)
	case ir.Add, ir.Sub, ir.Mul, ir.Or, ir.Xor, ir.Neg:
		return min(n, width)
	case ir.Shl, ir.Shr, ir.Sar:
		by, known := v.Args[1].Const()
		switch by %= uint64(width); {
		case i == 1:
			return uint8(bits.Len8(width - 1))
		case v.Op == ir.Shl:
			return min(n, width)
		case known:
			return min(n+uint8(by), width)
		}
	case ir.SignExtend:
		return uint8(v.Aux)
	case ir.Write:
		if i == 0 {
			return 64
		}
	case ir.Branch, ir.FrameWrite:
	default:
		if !v.Op.IsPure() {
			return 64
		}
	}
	return width
}

// fitsHalf reports whether v can be done in 32 bits, or not at all, if n of its bits are read.
func fitsHalf(v *ir.Value, n uint8) bool {
	if (v.Op == ir.Shr || v.Op == ir.Sar) && v.Width == 64 && v.Args[1].Op == ir.Const {
		return v.Args[1].Aux < 32 && uint64(n)+v.Args[1].Aux <= 32
	}
	return n <= 32 && (narrows(v) || extends(v))
}

// extends reports whether v changes only the high half of its argument.
func extends(v *ir.Value) bool {
	_, mask, masks := v.WithConst(ir.And, 64)
	return masks && mask&low32 == low32 || v.Op == ir.SignExtend && v.Aux == 32
}

// narrows reports whether v has 64 bits, and the low half of its result is what
// it would give in 32.
func narrows(v *ir.Value) bool {
	switch v.Op {
	case ir.Add, ir.Sub, ir.Mul, ir.And, ir.Or, ir.Xor, ir.Neg:
		return v.Width == 64
	case ir.Shl:
		return v.Width == 64 && v.Args[1].Op == ir.Const && v.Args[1].Aux < 32
	}
	return false
}
