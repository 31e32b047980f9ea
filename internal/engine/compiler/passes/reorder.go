package passes

import "github.com/bpfvm/bpfvm/internal/engine/compiler/ir"

// reorder regroups sums and the like in a loop, so that the operand which the
// previous iteration produces is needed last. Iterations can then overlap further.
func reorder(f *ir.Func) (changed bool) {
	// How many steps each value is behind the start of its iteration. Those that wait
	// for nothing but a counter are as good as ready.
	delay := make([]int32, f.NumIDs())
	of := func(v *ir.Value) int32 { return delay[v.ID] }
	for _, loop := range f.Loops {
		for _, phi := range loop.Header.Phis {
			if !isCounter(phi, loop) {
				delay[phi.ID] = 1
			}
		}
	}
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if c.Block.Loop == nil {
			return
		}
		for i := 0; i < 2 && isAssociative(v); i++ {
			inner, third := v.Args[i], v.Args[1-i]
			if inner.Op != v.Op || inner.Width != v.Width || inner.Uses != 1 || inner.Block != v.Block {
				continue
			}
			late, early := inner.Args[0], inner.Args[1]
			if of(early) > of(late) {
				late, early = early, late
			}
			if of(late) > max(of(early), of(third)) && !isDisplacement(early) && !isDisplacement(third) {
				others := c.Emit(v.Op, v.Width, third, early)
				others.Uses, delay = 1, append(delay, max(of(early), of(third)))
				v.SetArgs(late, others)
				changed = true
				break
			}
		}
		for _, arg := range v.Args {
			if of(arg) > 0 && c.Block.Loop.Contains(arg.Block) {
				delay[v.ID] = max(delay[v.ID], of(arg)+1)
			}
		}
	})
	return changed
}

func isAssociative(v *ir.Value) bool { return v.Op == ir.Add || v.Op == ir.Xor }

// isDisplacement reports whether v costs nothing where it is, as part of an address.
func isDisplacement(v *ir.Value) bool { return v.Op == ir.Const && ir.FitsInt32(v.Aux) }
