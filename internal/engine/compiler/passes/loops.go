package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// This file holds what several passes ask about loops.

// loopsWithout returns the loops in which no value matches.
func loopsWithout(f *ir.Func, matches func(*ir.Value) bool) map[*ir.Loop]bool {
	return loopsWithoutBlock(f, func(b *ir.Block) bool { return slices.ContainsFunc(b.Values, matches) })
}

// loopsWithoutBlock returns the loops in which no block matches.
func loopsWithoutBlock(f *ir.Func, matches func(*ir.Block) bool) map[*ir.Loop]bool {
	without := map[*ir.Loop]bool{}
	for _, loop := range f.Loops {
		without[loop] = true
	}
	for _, b := range f.Blocks {
		if b.Loop != nil && matches(b) {
			for loop := b.Loop; without[loop]; loop = loop.Parent {
				without[loop] = false
			}
		}
	}
	return without
}

// exits reports whether b ends with a branch out of loop.
func exits(b *ir.Block, loop *ir.Loop) bool {
	return len(b.Succs) == 2 && loop.Contains(b.Succs[0].Block) != loop.Contains(b.Succs[1].Block)
}

// isIrreducibleEntry reports whether b has a predecessor that comes later without being in a natural loop of b's.
func isIrreducibleEntry(b *ir.Block) bool {
	return slices.ContainsFunc(b.Preds, func(pred ir.Edge) bool { return pred.Retreats(b) && !b.Dominates(pred.Block) })
}
