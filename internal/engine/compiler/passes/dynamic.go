package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of prove that follows an access back to the look-up that lent
// its memory. It then goes straight to the host address, and not through the region table.

// A dynamicAccess is an access at an offset from a dynamic region that is not null.
type dynamicAccess struct {
	pointer *ir.Value
	offset  sum
	proved  bool // or else it is in the dynamic region or it faults
}

// findDynamic reports whether the access v is of that kind, and records it if so.
func (p *prover) findDynamic(v *ir.Value, size uint64) bool {
	var a dynamicAccess
	if a.add(v.Args[0], sumDepth); a.pointer == nil || p.of(a.pointer).Contains(0) || writes(v) && a.pointer.Flags&ir.Writes == 0 {
		return false
	}
	offset := bounds.Const(a.offset.constant)
	for _, term := range a.offset.terms {
		var f fact
		p.fresh(&f, term, learnDepth)
		offset = bounds.ALU(isa.Add, 64, offset, f.Range)
	}
	a.proved = size <= a.pointer.Aux && offset.UMax() <= a.pointer.Aux-size
	if !a.proved && (v.Op == ir.Fits || v.Op == ir.Expose || offset.SMin() < -maxIndex || offset.SMax() > maxIndex) {
		return false
	}
	p.dynamic[v] = a
	return true
}

func (a *dynamicAccess) add(v *ir.Value, depth int) {
	switch v = v.Resolved(); {
	case v.Op == ir.Dynamic && v.Aux > 0 && a.pointer == nil:
		a.pointer = v
	case v.Op == ir.Add && v.Width == 64 && depth > 0 && hasRegion(v, depth):
		a.add(v.Args[0], depth-1)
		a.add(v.Args[1], depth-1)
	default:
		a.offset.add(v, 0)
	}
}

func hasRegion(v *ir.Value, depth int) bool {
	v = v.Resolved()
	return v.Op == ir.Dynamic || v.Op == ir.Add && v.Width == 64 && depth > 0 && (hasRegion(v.Args[0], depth-1) || hasRegion(v.Args[1], depth-1))
}

// lowerDynamicAccesses rewrites those that were found. A test for null is made of the host
// address too, so that the guest's is often never computed.
func (p *prover) lowerDynamicAccesses() {
	p.f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if v.Op == ir.Branch && (v.Cond == isa.JumpEq || v.Cond == isa.JumpNe) && v.Width == 64 && v.Args[1].Is(0) {
			if pointer := v.Args[0]; pointer.Op == ir.Dynamic && pointer.Aux > 0 {
				v.Args[0], v.Flags = pointer.Args[1], 0
			}
		}
		a, ok := p.dynamic[v]
		if !ok {
			return
		}
		offset := a.offset.emit(c)
		if !a.proved {
			limit := c.Const(limitFor(a.pointer.Aux, uint64(v.Width.Bytes())))
			check(c, v, ir.Guard, 0, offset, limit, v.Args[0]).Cond = isa.JumpLt
		}
		host := sum{append(a.offset.terms, a.pointer.Args[1].Resolved()), a.offset.constant}.emit(c)
		if v.Op == ir.Fits {
			v.Replace(c.Const(1))
		} else {
			accessHost(c, v, host)
		}
	})
}
