package passes

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A fact is what is known of a value at some point.
type fact struct {
	bounds.Range
	// over bounds the value by the input's length: value ≤ length + over, as
	// unsigned numbers without wrapping. It is how "i < len" proves mem[i].
	over int64
	// epoch says which length that is, where the input can move.
	epoch int32
	// floor bounds the value from below unless it is 0. It is how a test for null rules out regions.
	floor uint64
}

// unbounded is the over that says nothing. It is small enough to add without overflow.
const unbounded = 1 << 50

func only(r bounds.Range) fact { return fact{Range: r, over: unbounded} }

func (f *fact) leastButZero() uint64 {
	if f.UMax() == 0 {
		return math.MaxUint64
	}
	return max(f.floor, f.UMin())
}

func (f *fact) join(other *fact) {
	f.floor = min(f.leastButZero(), other.leastButZero())
	if f.Join(&other.Range); f.epoch != other.epoch {
		f.over = unbounded
	}
	f.over = max(f.over, other.over)
}

// meet adds a newer fact about the same value. If they contradict, the point
// cannot be reached, and either will do.
func (f *fact) meet(other *fact) {
	f.Meet(&other.Range)
	if f.floor = max(f.floor, other.floor); f.epoch != other.epoch {
		f.over, f.epoch = unbounded, other.epoch
	}
	f.over = min(f.over, other.over)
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
	extent
	contextLength *ir.Value
}

// An extent is the input's length at some point. Each InputLength starts an epoch, which its ID names.
type extent struct {
	length *ir.Value
	epoch  int32
}

type replaced struct {
	id   int32
	fact fact
}

var factPool ir.Pool[fact]

func newKnowledge(f *ir.Func) *knowledge {
	k := &knowledge{
		extent:        extent{length: f.Invariant(ir.LengthWord)},
		contextLength: f.Invariant(ir.LimitWord(sandbox.ContextSlot, 8)),
	}
	k.facts, k.learned = factPool.Get(f.NumIDs()), make([]int32, f.NumIDs())
	for _, v := range f.Floating() {
		k.facts[v.ID].setFloating(v)
	}
	k.facts[k.length.ID] = fact{Range: bounds.Unsigned(f.MinInput, sandbox.MaxRegionSize)}
	k.facts[k.contextLength.ID] = only(bounds.Unsigned(0, sandbox.MaxRegionSize))
	if f.Context != nil {
		k.facts[k.contextLength.ID].Range = bounds.Unsigned(f.Context.Size, sandbox.MaxRegionSize)
	}
	return k
}

func (f *fact) setFloating(v *ir.Value) {
	if f.over, f.epoch, f.floor = unbounded, 0, 0; v.Op == ir.Const {
		f.SetConst(v.Aux)
	} else {
		f.Range = bounds.Any()
	}
}

func (k *knowledge) tracks(v *ir.Value) bool {
	return v.Block != nil || v == k.length || v == k.contextLength
}

// of returns what is known of v. Facts are too large to copy freely, so this is
// the table's own, which follows what is learned and must not be changed.
func (k *knowledge) of(v *ir.Value) *fact {
	if int(v.ID) < len(k.facts) {
		return &k.facts[v.ID]
	}
	made := new(fact) // of a constant that has turned up on the way
	made.setFloating(v)
	return made
}

// over returns f's over, or a lower one that follows from the least length.
func (k *knowledge) over(f *fact) int64 {
	over := f.over
	if f.epoch != k.epoch {
		over = unbounded
	}
	if f.UMax() >= unbounded {
		return over
	}
	return min(over, int64(f.UMax())-int64(k.facts[k.length.ID].UMin()))
}

// within returns the fact that a value is in r, and at most over more than the length is now.
func (k *knowledge) within(r bounds.Range, over int64) *fact {
	return &fact{Range: r, over: over, epoch: k.epoch}
}

// fresh sets f to what is known of v, given also what has been learned of v's arguments since v was computed.
func (k *knowledge) fresh(f *fact, v *ir.Value, depth int) {
	v = v.Resolved()
	if *f = *k.of(v); k.hasLearned(v, depth) {
		var derived fact
		k.derive(&derived, v, depth-1)
		f.meet(&derived)
	}
	f.over, f.epoch = k.over(f), k.epoch
}

// hasLearned reports whether anything has been learned of what v is computed from, up to depth steps back.
func (k *knowledge) hasLearned(v *ir.Value, depth int) bool {
	if depth <= 0 || !v.Op.IsPure() {
		return false
	}
	for _, arg := range v.Args {
		if arg = arg.Resolved(); k.tracks(arg) && (k.learned[arg.ID] > 0 || k.hasLearned(arg, depth-1)) {
			return true
		}
	}
	return false
}

// derive sets f, which is not the fact of any of v's arguments, to what follows from theirs.
func (k *knowledge) derive(f *fact, v *ir.Value, depth int) {
	if f.epoch, f.floor = k.epoch, 0; !v.Op.IsPure() {
		switch f.Range, f.over = bounds.Bits(0, possibleBits(v)), unbounded; v.Op {
		case ir.InputLength:
			f.Range, f.over = bounds.Unsigned(0, sandbox.MaxRegionSize), 0
		case ir.Dynamic:
			if f.Range, f.floor = bounds.Unsigned(0, sandbox.LastProbed), sandbox.FirstStaticSlot.Start(); v.Aux > 0 {
				f.Range = bounds.Unsigned(0, sandbox.MapHandle.Handle(math.MaxInt32))
			}
		}
		return
	}
	x, y := v.Args[0], v.Args[len(v.Args)-1]
	if v.Op == ir.Select {
		x = v.Args[2]
	}
	if depth <= 0 {
		k.combine(f, v, k.of(x.Resolved()), k.of(y.Resolved()))
		return
	}
	var a, b fact
	k.fresh(&a, x, depth)
	k.fresh(&b, y, depth)
	k.combine(f, v, &a, &b)
}

// combine is derive, given the facts about v's operands or its choices.
func (k *knowledge) combine(f *fact, v *ir.Value, a, b *fact) {
	if v.Op == ir.Select {
		f.Range, f.over, f.floor = k.chosen(v, 0, a.Range), max(k.over(a), k.over(b)), min(a.leastButZero(), b.leastButZero())
		f.Join(new(k.chosen(v, 1, b.Range)))
		return
	}
	evaluate(&f.Range, v, &a.Range, &b.Range)
	switch f.over = unbounded; v.Op {
	case ir.Add:
		// Wrapping only makes a sum smaller.
		f.over = min(raised(k.over(a), b.UMax()), raised(k.over(b), a.UMax()))
		if c, ok := b.Const(); ok && -c&ir.Mask(v.Width) <= a.UMin() && a.UMax() <= ir.Mask(v.Width) {
			f.over = min(f.over, lowered(k.over(a), -c&ir.Mask(v.Width)))
		}
	case ir.Sub:
		if k.isRemainder(v, a, b) {
			f.meet(k.within(bounds.Unsigned(0, a.UMax()), lowered(k.over(a), b.UMin())))
		}
	case ir.And:
		f.over = min(k.over(a), k.over(b))
	case ir.Shr, ir.Div, ir.Mod:
		f.over = k.over(a)
	}
}

// chosen narrows the range of a Select's ith choice by its test, if that is of the choice itself, as in a minimum.
func (k *knowledge) chosen(v *ir.Value, i int, r bounds.Range) bounds.Range {
	t, choice := outcome(v, i), v.Args[2+i].Resolved()
	if t.b == choice {
		t = t.mirrored()
	}
	if narrowed, other := r, k.of(t.b).Range; t.a == choice && bounds.Narrow(t.cond, t.width, &narrowed, &other, t.holds) {
		return narrowed
	}
	return r
}

// lengthPlus matches the input's length plus a small constant.
func (k *knowledge) lengthPlus(v *ir.Value) (int64, bool) {
	base, c := v.Resolved().Offset()
	n := int64(c)
	return n, base.Resolved() == k.length && n <= math.MaxInt32 && n >= -int64(k.of(k.length).UMin())
}

// isRemainder reports whether the Sub v takes from the length something that is no greater.
func (k *knowledge) isRemainder(v *ir.Value, a, b *fact) bool {
	n, ok := k.lengthPlus(v.Args[0])
	return ok && k.over(b) <= n && a.UMax() <= ir.Mask(v.Width)
}

// set replaces the fact about v until the next forget.
func (k *knowledge) set(v *ir.Value, f *fact) {
	k.undo = append(k.undo, replaced{id: v.ID})
	k.undo[len(k.undo)-1].fact = k.facts[v.ID]
	k.facts[v.ID] = *f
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
	var a, b fact
	k.fresh(&a, t.a, 1)
	k.fresh(&b, t.b, 1)
	if !bounds.Narrow(t.cond, t.width, &a.Range, &b.Range, t.holds) {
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
	k.learn(t.a, &a, depth)
	k.learn(t.b, &b, depth)
	return true
}

// exclude tightens the fact about a value that differs from other.
func (k *knowledge) exclude(f *fact, other *ir.Value) {
	if n, ok := k.lengthPlus(other); ok && f.over == n {
		f.over--
	}
}

// learn adds a fact about v, whose over is of this epoch, and what follows for its arguments.
func (k *knowledge) learn(v *ir.Value, news *fact, depth int) {
	if v = v.Resolved(); !k.tracks(v) {
		return
	}
	f := *k.of(v)
	over := k.over(&f)
	if !f.Meet(&news.Range) && news.over >= over {
		return
	}
	if f.over, f.epoch = min(over, news.over), k.epoch; f.floor > f.UMin() && !f.Contains(0) {
		f.Meet(new(bounds.Unsigned(f.floor, math.MaxUint64)))
	}
	if k.set(v, &f); depth == 0 {
		return
	}
	switch v.Op {
	case ir.Add:
		k.learnAddend(v, &f, v.Args[0], v.Args[1], depth-1)
		k.learnAddend(v, &f, v.Args[1], v.Args[0], depth-1)
	case ir.Sub:
		if k.isRemainder(v, k.of(v.Args[0].Resolved()), k.of(v.Args[1].Resolved())) {
			n, _ := k.lengthPlus(v.Args[0])
			k.learn(v.Args[1], k.within(bounds.Any(), lowered(n, f.UMin())), depth-1)
		}
	case ir.Select:
		// Ruling out one choice, typically null, tells which way the condition went.
		for i, choice := range v.Args[2:] {
			if c, ok := choice.Resolved().Const(); ok && !f.Contains(c) && k.assume(outcome(v, 1-i), depth-1) {
				var other fact
				k.fresh(&other, v.Args[3-i], learnDepth)
				k.learn(v, &other, 0)
			}
		}
	}
}

// learnAddend learns about x from the fact about v, which is x + y.
func (k *knowledge) learnAddend(v *ir.Value, sum *fact, x, y *ir.Value, depth int) {
	a, b, most := k.of(x.Resolved()), k.of(y.Resolved()), ir.Mask(v.Width)
	if x.Op == ir.Const || a.UMax() > most {
		return
	}
	f := fact{over: unbounded}
	f.SetALU(isa.Sub, v.Width, &sum.Range, &b.Range)
	if b.UMax() <= most-a.UMax() {
		f.over = lowered(sum.over, b.UMin())
	} else if c, ok := b.Const(); ok {
		f.over = raised(sum.over, -c&most)
	}
	k.learn(x, &f, depth)
}
