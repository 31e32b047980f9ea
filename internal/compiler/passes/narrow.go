package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
)

// narrow does in 32 bits whatever has a high half that nothing reads. Code built
// for the first two versions of BPF has no 32-bit instructions, so this is what
// uncovers its rotates and makes its extensions needless.
func narrow(f *ir.Func) (changed bool) {
	for _, v := range lowHalves(f) {
		if extends(v) {
			v.Replace(v.Args[0])
			changed = true
		} else {
			v.Width = 32
		}
	}
	return changed
}

// lowHalves returns the values that could be cheaper, and whose high half nothing reads.
// Going backwards, it meets uses before their value, except around a cycle.
func lowHalves(f *ir.Func) []*ir.Value {
	wide := make([]bool, f.NumIDs())
	var found, late []*ir.Value
	visit := func(v *ir.Value) {
		if !wide[v.ID] && (extends(v) || narrows(v)) {
			found = append(found, v)
		}
		for i, arg := range v.Args {
			switch demand := demandOf(v, i); {
			case demand == never, demand == ifOwnIs && !wide[v.ID]:
			case v.Op == ir.Phi && v.Block.Preds[i].Retreats(v.Block):
				late = append(late, arg)
			default:
				wide[arg.ID] = true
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
		v := late[len(late)-1]
		if late = late[:len(late)-1]; wide[v.ID] {
			continue
		}
		wide[v.ID] = true
		for i, arg := range v.Args {
			if demandOf(v, i) == ifOwnIs {
				late = append(late, arg)
			}
		}
	}
	return slices.DeleteFunc(found, func(v *ir.Value) bool { return wide[v.ID] })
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

// A demand says when an argument's high half is read.
type demand uint8

const (
	never demand = iota
	ifOwnIs
	always
)

func demandOf(v *ir.Value, i int) demand {
	_, mask, masks := v.WithConst(ir.And, 64)
	switch {
	case v.Op == ir.SignExtend, masks && mask <= low32:
		return never
	case v.Op == ir.Phi, v.Op == ir.Select && i >= 2, narrows(v):
		return ifOwnIs
	case v.Width == 64:
		return always
	case v.Op.IsPure(), v.Op == ir.Branch, v.Op == ir.FrameWrite, v.Op == ir.Write && i == 1:
		return never
	}
	return always
}
