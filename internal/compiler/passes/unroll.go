package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
)

// Unrolling pays while the loop's own step and test are a fair share of it.
const (
	maxUnrolledSize = 48
	maxUnrollFactor = 8
)

// unroll repeats the body of each short loop whose trips are known, and runs the
// turns that are left over before it.
func unroll(f *ir.Func) {
	f.AddPreheaders()
	for _, loop := range f.Loops {
		b := loop.Header
		if b.Trips < 2 || loop.Last != b.Index || !exits(b, loop) || slices.ContainsFunc(b.Values, func(v *ir.Value) bool { return v.Op.IsCall() }) {
			continue
		}
		entry, latch := loop.Edges()
		factor := uint64(maxUnrollFactor)
		for factor > 1 && (factor > b.Trips || int(factor)*len(b.Values) > maxUnrolledSize) {
			factor /= 2
		}
		if b.Trips <= maxUnrolledSize && int(b.Trips)*len(b.Values) <= maxUnrolledSize {
			factor = b.Trips
		}
		if factor > 1 && entry >= 0 && latch >= 0 {
			unrollBy(f, b, entry, latch, factor)
		}
	}
}

func unrollBy(f *ir.Func, b *ir.Block, entry, latch int, factor uint64) {
	phis, body := b.Phis, b.Values
	// repeat adds turns that start with the phis at state, and returns the state after them.
	repeat := func(c *ir.Cursor, turns uint64, state []*ir.Value) []*ir.Value {
		copies := map[*ir.Value]*ir.Value{}
		copyOf := func(v *ir.Value) *ir.Value {
			if copied := copies[v]; copied != nil {
				return copied
			}
			return v
		}
		for range turns {
			for i, phi := range phis {
				copies[phi] = state[i]
			}
			for _, v := range body {
				clone := c.Append(f.Clone(v))
				for i, arg := range v.Args {
					clone.Args[i] = copyOf(arg)
				}
				copies[v] = clone
			}
			for i, phi := range phis {
				state[i] = copyOf(phi.Args[latch])
			}
		}
		return state
	}
	state := make([]*ir.Value, len(phis))
	for i, phi := range phis {
		state[i] = phi.Args[entry]
	}
	state = repeat(&ir.Cursor{Func: f, Block: b.Preds[entry].Block}, b.Trips%factor, state)

	// The original body stays as the last turn, so whatever follows the loop still
	// refers to the right values. The old phis become the state before that turn.
	b.Phis, b.Values = nil, nil
	for i, phi := range phis {
		fresh := f.NewPhi(b, phi.Args...)
		fresh.Args[entry], state[i] = state[i], fresh
	}
	state = repeat(&ir.Cursor{Func: f, Block: b}, factor-1, state)
	for i, phi := range phis {
		phi.Replace(state[i])
	}
	b.Values = append(b.Values, body...)
	mergeCounts(b)
	if b.Trips /= factor; b.Trips == 1 {
		b.Trips = 0
		f.Decide(b, 1-b.Preds[latch].Back)
	}
}
