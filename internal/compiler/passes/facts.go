package passes

import (
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/internal/bounds"
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A fact is what is known of a value at some point.
type fact struct {
	bounds.Range
	// over bounds the value by the input's length: value ≤ length + over, as
	// unsigned numbers without wrapping. It is how "i < len" proves mem[i].
	over int64
}

// unbounded is the over that says nothing. It is small enough to add without overflow.
const unbounded = 1 << 50

func only(r bounds.Range) fact { return fact{r, unbounded} }

func (a fact) union(b fact) fact { return fact{a.Union(b.Range), max(a.over, b.over)} }

// meet combines two facts about one value. If they contradict, the point cannot
// be reached, and either will do.
func (a fact) meet(b fact) fact {
	if both, ok := a.Intersect(b.Range); ok {
		a.Range = both
	}
	return fact{a.Range, min(a.over, b.over)}
}

// raised returns over + n.
func raised(over int64, n uint64) int64 {
	if n >= unbounded {
		return unbounded
	}
	return min(over+int64(n), unbounded)
}

// lowered returns over - n, or something higher.
func lowered(over int64, n uint64) int64 {
	if over == unbounded {
		return unbounded
	}
	return max(over-int64(min(n, unbounded)), -unbounded)
}

// knowledge holds the facts at the current point of a walk down the dominator tree.
type knowledge struct {
	facts []fact // by ID
	// undo holds the facts that were replaced by what a branch or a check implies.
	undo    []replaced
	learned []int32 // by ID: how many of those are the value's
	// length is the input's length. If the input can move, no fact involves it.
	length, contextLength *ir.Value
}

type replaced struct {
	id   int32
	fact fact
}

func newKnowledge(f *ir.Func) *knowledge {
	k := &knowledge{
		length:        f.Invariant(ir.LimitWord(sandbox.InputSlot, 8)),
		contextLength: f.Invariant(ir.LimitWord(sandbox.ContextSlot, 8)),
	}
	k.facts, k.learned = make([]fact, f.NumValues()), make([]int32, f.NumValues())
	k.facts[k.length.ID] = fact{bounds.Unsigned(f.MinInput, sandbox.MaxRegionSize), 0}
	k.facts[k.contextLength.ID] = only(bounds.Unsigned(0, sandbox.MaxRegionSize))
	return k
}

func (k *knowledge) tracks(v *ir.Value) bool {
	return v.Block != nil || v == k.length || v == k.contextLength
}

// of returns what is known of v.
func (k *knowledge) of(v *ir.Value) fact {
	f := only(bounds.Any())
	switch {
	case v.Op == ir.Const:
		f.Range = bounds.Const(v.Aux)
	case k.tracks(v):
		f = k.facts[v.ID]
	}
	if f.UMax() < unbounded {
		f.over = min(f.over, int64(f.UMax())-int64(k.facts[k.length.ID].UMin()))
	}
	return f
}

// fresh is like of, but also applies what has been learned of v's arguments since v was computed.
func (k *knowledge) fresh(v *ir.Value, depth int) fact {
	if v = v.Resolved(); !k.hasNews(v, depth) {
		return k.of(v)
	}
	return k.of(v).meet(k.derive(v, depth-1))
}

// hasNews reports whether anything has been learned of what v is computed from, up to depth steps back.
func (k *knowledge) hasNews(v *ir.Value, depth int) bool {
	return depth > 0 && v.Op.IsPure() && slices.ContainsFunc(v.Args, func(arg *ir.Value) bool {
		arg = arg.Resolved()
		return k.tracks(arg) && k.learned[arg.ID] > 0 || k.hasNews(arg, depth-1)
	})
}

// derive works out a fact about v from its arguments.
func (k *knowledge) derive(v *ir.Value, depth int) fact {
	switch {
	case v.Op == ir.Select:
		return k.fresh(v.Args[2], depth).union(k.fresh(v.Args[3], depth))
	case !v.Op.IsPure():
		return only(bounds.Unsigned(0, possibleBits(v)))
	}
	a := k.fresh(v.Args[0], depth)
	b := a
	if len(v.Args) == 2 {
		b = k.fresh(v.Args[1], depth)
	}
	result := only(evaluate(v, a.Range, b.Range))
	switch v.Op {
	case ir.Add:
		// Wrapping only makes a sum smaller.
		result.over = min(raised(a.over, b.UMax()), raised(b.over, a.UMax()))
		if c, ok := b.Const(); ok && -c&ir.Mask(v.Width) <= a.UMin() && a.UMax() <= ir.Mask(v.Width) {
			result.over = min(result.over, lowered(a.over, -c&ir.Mask(v.Width)))
		}
	case ir.Sub:
		if k.isRemainder(v, a, b) {
			result = result.meet(fact{bounds.Unsigned(0, a.UMax()), lowered(a.over, b.UMin())})
		}
	case ir.And:
		result.over = min(a.over, b.over)
	case ir.Shr, ir.Div, ir.Mod:
		result.over = a.over
	}
	return result
}

// lengthPlus matches the input's length plus a small constant.
func (k *knowledge) lengthPlus(v *ir.Value) (int64, bool) {
	base, c := v.Resolved().Offset()
	n := int64(c)
	return n, base.Resolved() == k.length && n <= math.MaxInt32 && n >= -int64(k.of(k.length).UMin())
}

// isRemainder reports whether the Sub v takes from the length something that is no greater.
func (k *knowledge) isRemainder(v *ir.Value, a, b fact) bool {
	n, ok := k.lengthPlus(v.Args[0])
	return ok && b.over <= n && a.UMax() <= ir.Mask(v.Width)
}

// set replaces the fact about v until the next forget.
func (k *knowledge) set(v *ir.Value, f fact) {
	k.undo = append(k.undo, replaced{v.ID, k.facts[v.ID]})
	k.facts[v.ID] = f
	k.learned[v.ID]++
}

// forget takes back all but the first n sets.
func (k *knowledge) forget(n int) {
	for ; len(k.undo) > n; k.undo = k.undo[:len(k.undo)-1] {
		last := &k.undo[len(k.undo)-1]
		k.facts[last.id] = last.fact
		k.learned[last.id]--
	}
}

// A test is a comparison whose outcome is known.
type test struct {
	cond  isa.Op
	width isa.Width
	a, b  *ir.Value
	holds bool
}

// outcome returns the test that makes a Branch or Select take its ith choice.
// It holds, unless it is a JumpSet.
func outcome(v *ir.Value, i int) test {
	t := test{v.Cond, v.Width, v.Args[0].Resolved(), v.Args[1].Resolved(), i == 0}
	if !t.holds && t.cond != isa.JumpSet {
		t.cond, t.holds = ir.Negate(t.cond), true
	}
	return t
}

func (t test) mirrored() test { return test{ir.Mirror(t.cond), t.width, t.b, t.a, t.holds} }

// learnDepth is how far back from a value a fact about it is followed.
const learnDepth = 3

// assume learns what t implies. It reports false if t cannot be so.
func (k *knowledge) assume(t test, depth int) bool {
	switch t.cond {
	case isa.JumpGt, isa.JumpGe, isa.JumpSGt, isa.JumpSGe:
		t = t.mirrored()
	}
	a, b := k.fresh(t.a, 1), k.fresh(t.b, 1)
	var feasible bool
	if a.Range, b.Range, feasible = bounds.Assume(t.cond, t.width, a.Range, b.Range, t.holds); !feasible {
		return false
	}
	// If the bits of a that are compared are all of it, and count as a natural
	// number, then a is no greater than the same bits of b, nor than all of b.
	natural := ir.Mask(t.width)
	if ir.IsSigned(t.cond) {
		natural >>= 1
	}
	if a.UMax() <= natural {
		switch t.cond {
		case isa.JumpLt, isa.JumpSLt:
			a.over = min(a.over, lowered(b.over, 1))
		case isa.JumpLe, isa.JumpSLe, isa.JumpEq:
			a.over = min(a.over, b.over)
		}
	}
	if t.cond == isa.JumpNe {
		k.exclude(&a, t.b)
		k.exclude(&b, t.a)
	}
	k.learn(t.a, a, depth)
	k.learn(t.b, b, depth)
	return true
}

// exclude tightens the fact about a value that differs from other.
func (k *knowledge) exclude(f *fact, other *ir.Value) {
	if n, ok := k.lengthPlus(other); ok && f.over == n {
		f.over--
	}
}

// learn adds a fact about v, and what follows for its arguments.
func (k *knowledge) learn(v *ir.Value, f fact, depth int) {
	if v = v.Resolved(); !k.tracks(v) {
		return
	}
	old := k.of(v)
	if f = old.meet(f); f == old {
		return
	}
	if k.set(v, f); depth == 0 {
		return
	}
	switch v.Op {
	case ir.Load:
		if v.Flags&ir.Loan != 0 && !f.Contains(0) {
			k.set(v, f.meet(only(bounds.Unsigned(sandbox.FirstStaticSlot.Start(), uint64(sandbox.CodeHandle)))))
		}
	case ir.Add:
		k.learnAddend(v, f, v.Args[0], v.Args[1], depth-1)
		k.learnAddend(v, f, v.Args[1], v.Args[0], depth-1)
	case ir.Sub:
		if a, b := k.fresh(v.Args[0], 0), k.fresh(v.Args[1], 0); k.isRemainder(v, a, b) {
			n, _ := k.lengthPlus(v.Args[0])
			k.learn(v.Args[1], fact{bounds.Any(), lowered(n, f.UMin())}, depth-1)
		}
	case ir.Select:
		// Ruling out one choice, typically null, tells which way the condition went.
		for i, choice := range v.Args[2:] {
			if c, ok := choice.Resolved().Const(); ok && !f.Contains(c) && k.assume(outcome(v, 1-i), depth-1) {
				k.learn(v, k.fresh(v.Args[3-i], learnDepth), 0)
			}
		}
	}
}

// learnAddend learns about x from the fact about v, which is x + y.
func (k *knowledge) learnAddend(v *ir.Value, sum fact, x, y *ir.Value, depth int) {
	if x.Op == ir.Const {
		return
	}
	a, b, most := k.fresh(x, 0), k.fresh(y, 0), ir.Mask(v.Width)
	if a.UMax() > most {
		return
	}
	f := only(bounds.ALU(isa.Sub, v.Width, sum.Range, b.Range))
	if b.UMax() <= most-a.UMax() {
		f.over = lowered(sum.over, b.UMin())
	} else if c, ok := b.Const(); ok {
		f.over = raised(sum.over, -c&most)
	}
	k.learn(x, f, depth)
}
