package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// maxHoisted keeps hoisting from taking more of a loop's registers than it saves instructions.
const maxHoisted = 6

// hoist moves arithmetic that a loop does not change to just before the loop. The
// guest's compiler has mostly done so already; what is left comes from lowering.
func hoist(f *ir.Func) (changed bool) {
	changed = f.AddPreheaders()
	hoisted := map[*ir.Loop][]*ir.Value{}
	for _, b := range f.Blocks {
		loop := b.Loop
		if loop == nil || b.Cold || !loop.IsShallow() {
			continue
		}
		pre := loop.Preheader()
		b.Values = slices.DeleteFunc(b.Values, func(v *ir.Value) bool {
			v.Resolve()
			// A small constant is free as a displacement, and would cost a register here.
			_, offset := v.Offset()
			if !v.Op.IsPure() || offset != 0 && ir.FitsInt32(offset) ||
				slices.ContainsFunc(v.Args, func(arg *ir.Value) bool { return loop.Contains(arg.Block) }) {
				return false
			}
			if i := slices.IndexFunc(hoisted[loop], func(other *ir.Value) bool { return same(other, v) }); i >= 0 {
				v.Replace(hoisted[loop][i])
				changed = true
				return true
			}
			if len(hoisted[loop]) == maxHoisted {
				return false
			}
			v.Block, pre.Values, hoisted[loop] = pre, append(pre.Values, v), append(hoisted[loop], v)
			return true
		})
	}
	return changed
}
