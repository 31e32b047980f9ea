package passes

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/isa"
)

// A counter is a loop's phi that each iteration adds a small constant to.
type counter struct {
	phi, first, next *ir.Value
	step             int64
	start            fact // of first
}

func (c counter) stride() uint64 { return uint64(max(c.step, -c.step)) }

const (
	maxStep = 1 << 20
	// maxTestDistance is how many dominators of a latch are searched for a test.
	maxTestDistance = 16
)

// stepOf matches phi plus a small constant, in either width.
func stepOf(v, phi *ir.Value) (int64, bool) {
	x, c, ok := v.WithConst(ir.Add, v.Width)
	if !ok || x.Resolved() != phi {
		return 0, false
	}
	step := int64(link.SignExtend(c, v.Width))
	return step, -maxStep < step && step < maxStep
}

// isCounter reports whether v is a phi that goes up or down by a constant in each iteration of loop.
func isCounter(v *ir.Value, loop *ir.Loop) bool {
	if v.Op != ir.Phi || v.Block != loop.Header || len(v.Args) != 2 {
		return false
	}
	_, latch := loop.Edges()
	if latch < 0 {
		return false
	}
	_, steps := stepOf(v.Args[latch].Resolved(), v)
	return steps
}

// boundCounters narrows the facts about a loop's counters. starts holds the fact
// about each phi on entry. It returns the loop's number of trips, if the latch's
// own test fixes that.
func (k *knowledge) boundCounters(loop *ir.Loop, starts []fact) (trips uint64) {
	entry, latch := loop.Edges()
	if entry < 0 || latch < 0 {
		return 0
	}
	tests := testsBefore(loop.Header.Preds[latch], loop)
	var counters []counter
	iterations := uint64(math.MaxUint64) // the most times that the latch can jump back
	for n, phi := range loop.Header.Phis {
		c := counter{phi: phi, first: phi.Args[entry].Resolved(), next: phi.Args[latch].Resolved(), start: starts[n]}
		var ok bool
		if c.step, ok = stepOf(c.next, phi); !ok || c.step == 0 {
			if n, exact := countStrides(c, loop.Header.Preds[latch]); exact {
				iterations, trips = min(iterations, n), n+1
			}
			continue
		}
		counters = append(counters, c)
		for i, t := range tests {
			if t, ok = against(c, t, loop); !ok {
				continue
			}
			if n, exact := k.countTrips(c, t); exact {
				if iterations = min(iterations, n); i == 0 && loop.Header.Preds[latch].End.Op == ir.Branch {
					trips = n + 1
				}
			}
			if f, ok := k.verify(c, k.ordered(c, t)); ok {
				k.facts[phi.ID].meet(&f)
				iterations = min(iterations, uint64(f.SMax()-f.SMin())/c.stride())
			}
		}
	}
	for _, c := range counters {
		k.facts[c.phi.ID].Meet(new(c.within(iterations)))
	}
	loop.Header.MaxTrips = iterations + 1
	return trips
}

// within returns the values that c takes in so many iterations.
func (c counter) within(iterations uint64) bounds.Range {
	travel := bounds.ALU(isa.Mul, 64, bounds.Unsigned(0, iterations), bounds.Const(c.stride()))
	op := isa.Add
	if c.step < 0 {
		op = isa.Sub
	}
	return bounds.ALU(op, c.next.Width, c.start.Range, travel).Union(c.start.Range)
}

// testsBefore returns tests that hold whenever a loop's back edge is taken, nearest first.
func testsBefore(back ir.Edge, loop *ir.Loop) (tests []test) {
	if back.End.Op == ir.Branch {
		tests = append(tests, outcome(back.End, back.Back))
	}
	for b, n := back.Block, 0; b != loop.Header && n < maxTestDistance; b, n = b.Idom, n+1 {
		if pred := b.Preds[0]; followsOnlyABranch(b) {
			tests = append(tests, outcome(pred.End, pred.Back))
		}
	}
	return tests
}

// against turns t so that it compares c, perhaps plus a constant, with something
// that the loop does not change, if it can.
func against(c counter, t test, loop *ir.Loop) (test, bool) {
	if loop.Contains(t.b.Block) {
		t = t.mirrored()
	}
	_, offset := stepOf(t.a, c.phi)
	return t, (t.a == c.phi || offset) && !loop.Contains(t.b.Block) && t.cond != isa.JumpSet
}

// firstTested returns the first value that t compares. It reports whether later
// ones follow from it by c's step, in t's width, at least until they reach the limit.
func (k *knowledge) firstTested(c counter, t test) (fact, bool) {
	first, addWidth := c.start, c.next.Width
	if t.a != c.phi {
		mark := len(k.undo)
		k.set(c.phi, &c.start)
		k.derive(&first, t.a, 0)
		k.forget(mark)
		if t.a.Width > addWidth && t.width > addWidth {
			return first, false
		}
		addWidth = min(addWidth, t.a.Width)
	}
	// A narrow counter compares as a wide one for as long as it is far from wrapping.
	return first, t.width <= addWidth || first.UMax() <= math.MaxInt32 && k.of(t.b).UMax() <= math.MaxInt32
}

// ordered turns "not equal" into "less" or "greater" where the counter starts on
// one side of its limit, and cannot step over it.
func (k *knowledge) ordered(c counter, t test) test {
	first, steady := k.firstTested(c, t)
	if t.cond != isa.JumpNe || !steady {
		return t
	}
	limit, stride := k.of(t.b), c.stride()
	distance := bounds.ALU(isa.Sub, t.width, limit.Range, first.Range)
	if stride&(stride-1) != 0 || ^distance.Zeros()&(stride-1) != 0 {
		return t
	}
	n, byLength := k.lengthPlus(t.b)
	switch {
	case c.step > 0 && (!possible(isa.JumpGt, t.width, first.Range, limit.Range) || byLength && k.over(&first) <= n):
		t.cond = isa.JumpLt
	case c.step > 0 && !possible(isa.JumpSGt, t.width, first.Range, limit.Range):
		t.cond = isa.JumpSLt
	case c.step < 0 && !possible(isa.JumpLt, t.width, first.Range, limit.Range):
		t.cond = isa.JumpGt
	}
	return t
}

// verify guesses that c only moves away from its start, and stays far from
// wrapping. If one iteration that passes t keeps that true, then it always is, and the
// result of that iteration bounds c.
func (k *knowledge) verify(c counter, t test) (fact, bool) {
	const far = 1 << 61
	ends := [...]int64{math.MaxInt32 - c.step, math.MaxUint32 - c.step, far}
	if c.step < 0 {
		ends = [...]int64{0, -c.step, -far}
	}
	if c.start.SMin() < -far || c.start.SMax() > far {
		return fact{}, false
	}
	reach := c.within(math.MaxUint64)
	for _, end := range ends {
		low, high := min(c.start.SMin(), end), max(c.start.SMax(), end)
		// A 32-bit counter that could wrap would no longer move one way.
		if c.next.Width == 32 && (low < 0 || high+max(c.step, 0) > math.MaxUint32) {
			continue
		}
		guess := only(bounds.Signed(low, high))
		guess.Meet(&reach)
		if next, ok := k.iteration(c, t, &guess); ok && guess.Includes(next.Range) {
			if c.next.Width == 32 && c.step < 0 && next.SMax() > high+c.step {
				continue
			}
			next.join(&c.start)
			return next, true
		}
	}
	return fact{}, false
}

// iteration returns the fact about c's next value, given one about the present value and that t holds.
func (k *knowledge) iteration(c counter, t test, now *fact) (next fact, ok bool) {
	defer k.forget(len(k.undo))
	k.set(c.phi, now)
	k.derive(&next, c.next, 0)
	k.set(c.next, &next)
	if t.a != c.phi {
		k.derive(&next, t.a, 0)
		k.set(t.a, &next)
	}
	ok = k.assume(t, learnDepth)
	k.fresh(&next, c.next, 1)
	return next, ok
}

// countStrides is countTrips for a step of any size, where the latch tests for a
// constant that the counter reaches exactly. clang makes such counters from products.
func countStrides(c counter, back ir.Edge) (uint64, bool) {
	from, step := c.next.Offset()
	first, known := c.first.Const()
	if from.Resolved() != c.phi || step == 0 || !known || back.End.Op != ir.Branch {
		return 0, false
	}
	t := outcome(back.End, back.Back)
	if t.cond != isa.JumpNe || t.width != 64 || t.a != c.next || t.b.Op != ir.Const {
		return 0, false
	}
	distance := t.b.Aux - first - step
	if int64(step) < 0 {
		distance, step = -distance, -step
	}
	return distance / step, distance%step == 0 && distance/step <= math.MaxInt32
}

// countTrips returns how many times t holds before it first fails.
func (k *knowledge) countTrips(c counter, t test) (uint64, bool) {
	start, steady := k.firstTested(c, t)
	first, firstKnown := start.Const()
	limit, limitKnown := k.of(t.b).Const()
	if base, end := t.b.Offset(); t.cond == isa.JumpNe && !limitKnown && t.width == 64 && c.next.Width == 64 {
		// From p to p+n, wherever p is.
		from, offset := c.first.Offset()
		tested, lead := t.a.Offset()
		first, limit = offset+lead, end
		limitKnown = from.Resolved() == base.Resolved() && tested.Resolved() == c.phi
		firstKnown, steady = limitKnown, limitKnown
	}
	if !steady || !firstKnown || !limitKnown {
		return 0, false
	}
	distance, stride := (limit-first)&ir.Mask(t.width), c.stride()
	if c.step < 0 {
		distance = -distance & ir.Mask(t.width)
	}
	passes := func(iteration uint64) bool {
		return ir.Holds(t.cond, t.width, first+iteration*uint64(c.step), limit)
	}
	// The test must fail at the limit or just past it. Before that the counter is
	// on its way from first to limit, so if the test passes at both ends of that
	// stretch it passes throughout.
	rising := t.cond == isa.JumpLt || t.cond == isa.JumpLe || t.cond == isa.JumpSLt || t.cond == isa.JumpSLe
	if distance > math.MaxInt32 || t.cond == isa.JumpEq || t.cond != isa.JumpNe && rising != (c.step > 0) || !passes(0) {
		return 0, false
	}
	for iterations := distance / stride; iterations <= distance/stride+1; iterations++ {
		// A narrow counter that is compared whole would wrap below zero.
		if !passes(iterations) && (c.next.Width >= t.width && t.a.Width >= t.width || int64(first+iterations*uint64(c.step)) >= 0) {
			return iterations, true
		}
	}
	return 0, false
}
