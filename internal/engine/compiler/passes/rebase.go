package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// rebase turns a pointer that moves through a region into an offset from the
// region's start. Checks and host addresses are made from offsets, so the large
// constant then disappears from the loop.
func rebase(f *ir.Func) (changed bool) {
	type moved struct {
		phi   *ir.Value
		start uint64
	}
	var rebased []moved
	for _, b := range f.Blocks {
		var pointers []*ir.Value
		for i, phi := range b.Phis {
			if start, ok := commonStart(phi); ok {
				offset := f.Clone(phi)
				offset.Block, b.Phis[i] = b, offset
				phi.Become(ir.Add, 64, offset, f.Const(start))
				pointers, rebased = append(pointers, phi), append(rebased, moved{offset, start})
			}
		}
		b.Values = slices.Insert(b.Values, 0, pointers...)
	}
	for _, r := range rebased {
		for i, pred := range r.phi.Block.Preds {
			r.phi.Args[i] = offsetFrom(&ir.Cursor{Func: f, Block: pred.Block, Pos: pred.End.Pos}, r.phi.Args[i], r.start)
		}
	}
	for _, b := range f.Blocks {
		if b.End.Op == ir.Branch && b.End.Width == 64 && compareOffsets(&ir.Cursor{Func: f, Block: b, Pos: b.End.Pos}, b.End) {
			changed = true
		}
	}
	if len(rebased) > 0 {
		// Leave counters in the form that unroll looks for.
		simplify(f)
		number(f)
	}
	return changed || len(rebased) > 0
}

// startOf returns the start of the region that v has been derived from, if that can be seen.
func startOf(v *ir.Value) (uint64, bool) {
	slot, ok := slotNear(constantIn(v, sumDepth))
	return slot.Start(), ok
}

// slotNear matches a constant that looks like a pointer, because it is near the start of a region.
func slotNear(constant uint64) (sandbox.Slot, bool) {
	slot := sandbox.NearestSlot(constant)
	return slot, slot < 1<<20 && isNear(constant-slot.Start())
}

// commonStart returns the start that all that enters a phi has in common.
func commonStart(phi *ir.Value) (common uint64, ok bool) {
	for i, pred := range phi.Block.Preds {
		if !pred.Retreats(phi.Block) {
			start, known := startOf(phi.Args[i])
			if !known || ok && start != common {
				return 0, false
			}
			common, ok = start, true
		} else if next, _ := phi.Args[i].Offset(); next.Op == ir.Read {
			return 0, false // a link, which would have to be converted on every iteration
		}
	}
	return common, ok
}

func offsetFrom(c *ir.Cursor, pointer *ir.Value, start uint64) *ir.Value {
	offset := sumOf(pointer)
	offset.constant -= start
	return offset.emit(c)
}

// compareOffsets has a branch on two pointers into one region compare their offsets.
func compareOffsets(c *ir.Cursor, branch *ir.Value) bool {
	start, known := startOf(branch.Args[0])
	if other, ok := startOf(branch.Args[1]); !known || !ok || other != start {
		return false
	}
	switch cond := branch.Cond; {
	case cond == isa.JumpEq, cond == isa.JumpNe:
	case cond == isa.JumpSet, branch.Flags&ir.Small == 0:
		return false
	case !ir.IsSigned(cond):
		branch.Cond += isa.JumpSGt - isa.JumpGt
	}
	branch.SetArgs(offsetFrom(c, branch.Args[0], start), offsetFrom(c, branch.Args[1], start))
	return true
}
