package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// Unrolling pays while the loop's own step and test are a fair share of it.
const (
	maxUnrolledSize = 48
	maxUnrollFactor = 8
	// A loop of unknown length needs a second copy, and a test to choose between the two.
	openFactor   = 4
	minOpenTrips = 32
)

// unroll repeats the body of each short loop that is one block and counts its iterations.
func unroll(f *ir.Func) bool {
	added := f.AddPreheaders()
	before, limit := f.NumValues(), f.NumValues()+room(f)/4
	for _, loop := range f.Loops {
		if f.NumValues() > limit {
			break
		}
		b := loop.Header
		entry, latch := loop.Edges()
		if loop.Last != b.Index || !exits(b, loop) || entry < 0 || latch < 0 || len(b.Values) > maxUnrolledSize/2 ||
			slices.ContainsFunc(b.Values, func(v *ir.Value) bool { return v.Op.IsCall() }) || !slices.ContainsFunc(b.Values, isMetered) {
			continue
		}
		u, size := &unroller{f, b, b.Phis, b.Values, entry, latch}, uint64(len(b.Values))
		factor := uint64(maxUnrollFactor)
		for factor*size > maxUnrolledSize || b.Trips != 0 && factor > b.Trips {
			factor /= 2
		}
		switch {
		case b.Trips == 0:
			if factor >= openFactor && (b.MaxTrips == 0 || b.MaxTrips >= minOpenTrips) {
				u.addFastLoop()
			}
		case b.Trips <= maxUnrolledSize && b.Trips*size <= maxUnrolledSize:
			u.unrollBy(b.Trips)
		default:
			u.unrollBy(factor)
		}
	}
	return added || f.NumValues() > before
}

type unroller struct {
	f            *ir.Func
	loop         *ir.Block
	phis, body   []*ir.Value
	entry, latch int // in the loop's Preds
}

// initial returns what the phis start as.
func (u *unroller) initial() []*ir.Value {
	state := make([]*ir.Value, len(u.phis))
	for i, phi := range u.phis {
		state[i] = phi.Args[u.entry]
	}
	return state
}

// repeat adds to b iterations that start with the phis at state, and returns the state after them.
func (u *unroller) repeat(b *ir.Block, iterations uint64, state []*ir.Value) []*ir.Value {
	c, copies := &ir.Cursor{Func: u.f, Block: b}, map[*ir.Value]*ir.Value{}
	copyOf := func(v *ir.Value) *ir.Value {
		if copied := copies[v]; copied != nil {
			return copied
		}
		return v
	}
	state = slices.Clone(state)
	for range iterations {
		for i, phi := range u.phis {
			copies[phi] = state[i]
		}
		for _, v := range u.body {
			clone := c.Append(u.f.Clone(v))
			for i, arg := range v.Args {
				clone.Args[i] = copyOf(arg)
			}
			copies[v] = clone
		}
		for i, phi := range u.phis {
			state[i] = copyOf(phi.Args[u.latch])
		}
	}
	return state
}

// unrollBy unrolls a loop whose trips are known, and runs those left over before it.
func (u *unroller) unrollBy(factor uint64) {
	b := u.loop
	state := u.repeat(b.Preds[u.entry].Block, b.Trips%factor, u.initial())

	// The original body stays as the last iteration, so whatever follows the loop still
	// refers to the right values. The old phis become the state before that iteration.
	b.Phis, b.Values = nil, nil
	for i, phi := range u.phis {
		fresh := u.f.NewPhi(b, phi.Args...)
		fresh.Args[u.entry], state[i] = state[i], fresh
	}
	for i, v := range u.repeat(b, factor-1, state) {
		u.phis[i].Replace(v)
	}
	b.Values = append(b.Values, u.body...)
	mergeCounts(b)
	if b.Trips /= factor; b.Trips == 1 {
		b.Trips = 0
		u.f.Decide(b, 1-b.Preds[u.latch].Back)
	}
}

// addFastLoop puts before the loop another that takes several iterations at a time, for
// as long as the tests of all of them are sure to pass. The original always runs
// at least once afterwards, so what follows it needs no change.
func (u *unroller) addFastLoop() {
	b, f := u.loop, u.f
	t := outcome(b.End, b.Preds[u.latch].Back)
	if t.b.Block == b {
		t = t.mirrored()
	}
	counter := slices.IndexFunc(u.phis, func(phi *ir.Value) bool { return t.a == phi || t.a == phi.Args[u.latch] })
	if counter < 0 || t.b.Block == b {
		return
	}
	next := u.phis[counter].Args[u.latch]
	step, steps := stepOf(next, u.phis[counter])
	// extreme is what the counter cannot be beyond, so a bound there admits nothing.
	cond, extreme, ok := approach(t.cond, step, t.width)
	if !steps || !ok || next.Width < t.width {
		return
	}
	margin := uint64(step * (openFactor - 1))
	if t.a == next {
		margin += uint64(step)
	}
	pre := &ir.Cursor{Func: f, Block: b.Preds[u.entry].Block, Pos: b.End.Pos}
	wraps := f.Const((extreme + margin) & ir.Mask(t.width))
	bound := pre.Choose(cond, t.width, t.b, wraps, f.Const(extreme), pre.EmitConst(ir.Sub, t.width, t.b, margin))

	initial, fast, join := u.initial(), f.NewBlock(), f.NewBlock()
	enterOrSkip := func(from *ir.Block, state []*ir.Value) {
		(&ir.Cursor{Func: f, Block: from, Pos: pre.Pos}).End(ir.Branch, t.width, state[counter], bound).Cond = cond
		f.Connect(from, fast)
		f.Connect(from, join)
	}
	// join takes the preheader's place as the loop's predecessor.
	pre.Block.Succs, join.Succs = pre.Block.Succs[:0], append(join.Succs, pre.Block.Succs[0])
	b.Preds[u.entry] = ir.Edge{Block: join}
	(&ir.Cursor{Func: f, Block: join, Pos: pre.Pos}).End(ir.Jump, 0)
	enterOrSkip(pre.Block, initial)
	for _, v := range initial {
		f.NewPhi(fast, v)
	}
	after := u.repeat(fast, openFactor, fast.Phis)
	mergeCounts(fast)
	enterOrSkip(fast, after)
	for i, phi := range u.phis {
		fast.Phis[i].Args = append(fast.Phis[i].Args, after[i])
		phi.Args[u.entry] = f.NewPhi(join, initial[i], after[i])
	}
}

// approach returns the strict order that implies cond for a counter that moves by
// step, and the number that comes before all others in that order.
func approach(cond isa.Op, step int64, width isa.Width) (_ isa.Op, extreme uint64, ok bool) {
	switch all := ir.Mask(width); {
	case step > 0 && (cond == isa.JumpLt || cond == isa.JumpLe || cond == isa.JumpNe):
		return isa.JumpLt, 0, true
	case step > 0 && (cond == isa.JumpSLt || cond == isa.JumpSLe):
		return isa.JumpSLt, all ^ all>>1, true
	case step < 0 && (cond == isa.JumpGt || cond == isa.JumpGe || cond == isa.JumpNe):
		return isa.JumpGt, all, true
	case step < 0 && (cond == isa.JumpSGt || cond == isa.JumpSGe):
		return isa.JumpSGt, all >> 1, true
	}
	return 0, 0, false
}
