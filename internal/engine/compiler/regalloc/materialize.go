package regalloc

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// maxPreloaded is how many floating values a loop may keep in registers. More
// would only be evicted, and would lengthen the list of what is live everywhere in it.
const maxPreloaded = 8

// materialize gives a Materialize to each floating argument that needs a register.
// It goes before the innermost loop if that has no calls, and otherwise just
// before the use, where it serves the uses that follow closely.
func materialize(f *ir.Func, demandOf func(*ir.Value) Demand) {
	type key struct {
		loop     *ir.Loop
		floating *ir.Value
	}
	type recent struct {
		value *ir.Value
		place int
	}
	const reach = 64
	hasCall := map[*ir.Loop]bool{}
	for _, b := range f.Blocks {
		if b.Loop != nil && !b.Cold && slices.ContainsFunc(b.Values, func(v *ir.Value) bool { return v.Op.IsCall() }) {
			hasCall[b.Loop] = true
		}
	}
	preloaded, count, nearby := map[key]*ir.Value{}, map[*ir.Loop]int{}, map[*ir.Value]recent{}
	var block *ir.Block
	place := 0
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if place++; v.Op.IsCall() || c.Block != block && startsDeepCycle(c.Block) {
			place += reach
		}
		block = c.Block
		for i, arg := range v.Args {
			if !arg.Op.IsFloating() || demandOf(v).Inline.Has(i) {
				continue
			}
			loop := c.Block.Loop
			k := key{loop, arg}
			if loop != nil && preloaded[k] == nil && loop.Parent != nil {
				preloaded[k] = preloaded[key{loop.Parent, arg}]
			}
			if preloaded[k] == nil && loop != nil && loop.IsShallow() && !hasCall[loop] && !c.Block.Cold && count[loop] < maxPreloaded && loop.Preheader() != nil {
				preloaded[k] = (&ir.Cursor{Func: f, Block: loop.Preheader()}).Emit(ir.Materialize, 64, arg)
				count[loop]++
			}
			if v.Args[i] = preloaded[k]; v.Args[i] != nil {
				continue
			}
			last := nearby[arg]
			if last.value == nil || place-last.place > reach || !last.value.Block.Dominates(c.Block) {
				last.value = c.Emit(ir.Materialize, 64, arg)
			}
			v.Args[i], nearby[arg] = last.value, recent{last.value, place}
		}
	})
}

// startsDeepCycle reports whether b is where some cycle closes, other than a shallow loop.
func startsDeepCycle(b *ir.Block) bool {
	return slices.ContainsFunc(b.Preds, func(pred ir.Edge) bool {
		return pred.Retreats(b) && (!b.Dominates(pred.Block) || !b.Loop.IsShallow())
	})
}
