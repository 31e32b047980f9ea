package passes

import "github.com/bpfvm/bpfvm/internal/compiler/ir"

// flow joins blocks that always run one after the other, and merges their counts.
func flow(f *ir.Func) {
	for _, b := range f.Blocks {
		absorbSuccessors(f, b)
		mergeCounts(b)
	}
}

func absorbSuccessors(f *ir.Func, b *ir.Block) {
	for len(b.Succs) == 1 && len(b.Succs[0].Preds) == 1 && b.Succs[0].Block != b {
		f.Absorb(b)
	}
}

// maxCount is the most that merging makes one Count stand for.
const maxCount = 1024

// mergeCounts moves each Count into the next, where no call looks at the fuel in between.
func mergeCounts(b *ir.Block) {
	var last *ir.Value
	for _, v := range b.Values {
		switch {
		case v.Op.IsCall():
			last = nil
		case v.Op == ir.Count:
			if last != nil && last.Aux+v.Aux <= maxCount {
				v.Aux, v.Uncounted = v.Aux+last.Aux, v.Uncounted+last.Uncounted
				last.Remove()
			}
			last = v
		}
	}
}
