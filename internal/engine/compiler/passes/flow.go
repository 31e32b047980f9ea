package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// flow joins blocks that always run one after the other, and merges their counts.
func flow(f *ir.Func) (changed bool) {
	for _, b := range f.Blocks {
		absorbed := absorbSuccessors(f, b)
		changed = mergeCounts(b) || absorbed || changed
	}
	for _, b := range f.Blocks {
		changed = skipBareJump(f, b) || changed
	}
	return changed
}

// skipBareJump has a branch go straight to where b leads, if b is only a goto.
// clang often ends a loop so, which would hide that the branch is its latch.
func skipBareJump(f *ir.Func, b *ir.Block) bool {
	if len(b.Preds) != 1 || len(b.Succs) != 1 || len(b.Values) != 1 || b.Values[0].Op != ir.Count || b.Values[0].Aux != 1 || b.Cold {
		return false
	}
	from, to := b.Preds[0], b.Succs[0]
	count := firstCount(slices.Backward(from.Values))
	if len(from.Succs) != 2 || !b.Retreats(to.Block) || !addToCount(count, 0, 1+uint64(b.Values[0].Uncounted)) {
		return false
	}
	for _, phi := range to.Phis {
		phi.Args = append(phi.Args, phi.Args[to.Back])
	}
	f.Redirect(from.Block, from.Back, to.Block)
	f.Disconnect(b)
	return true
}

func absorbSuccessors(f *ir.Func, b *ir.Block) (absorbed bool) {
	for len(b.Succs) == 1 && len(b.Succs[0].Preds) == 1 && b.Succs[0].Block != b {
		f.Absorb(b)
		absorbed = true
	}
	return absorbed
}

// maxCount is the most that merging makes one Count stand for.
const maxCount = 1024

// mergeCounts moves each Count into the next, where no call looks at the fuel in between.
func mergeCounts(b *ir.Block) (merged bool) {
	var last *ir.Value
	for _, v := range b.Values {
		switch {
		case v.Op.IsCall():
			last = nil
		case v.Op == ir.Count:
			if last != nil && last.Aux+v.Aux <= maxCount {
				v.Aux, v.Uncounted = v.Aux+last.Aux, v.Uncounted+last.Uncounted
				last.Remove()
				merged = true
			}
			last = v
		}
	}
	return merged
}
