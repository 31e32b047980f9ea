package passes

import (
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
)

// narrow does in 32 bits whatever has a high half that nothing reads. Code built
// for the first two versions of BPF has no 32-bit instructions, so this is what
// uncovers its rotates and makes its extensions needless.
func narrow(f *ir.Func) (changed bool) {
	wide := make([]bool, f.NumValues())
	var work []*ir.Value
	need := func(v *ir.Value) {
		if !wide[v.ID] {
			wide[v.ID], work = true, append(work, v)
		}
	}
	for _, b := range f.Blocks {
		for v := range b.All {
			for i, arg := range v.Args {
				if demandOf(v, i) == always {
					need(arg)
				}
			}
		}
	}
	for len(work) > 0 {
		v := work[len(work)-1]
		work = work[:len(work)-1]
		for i, arg := range v.Args {
			if demandOf(v, i) == ifOwnIs {
				need(arg)
			}
		}
	}
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			_, mask, masks := v.WithConst(ir.And, 64)
			switch {
			case wide[v.ID]:
			case masks && mask&low32 == low32, v.Op == ir.SignExtend && v.Aux == 32:
				v.Replace(v.Args[0])
				changed = true
			case narrows(v):
				v.Width = 32
			}
		}
	}
	return changed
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
