package passes

import (
	"iter"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// selects replaces a branch around a little arithmetic with a Select.
func selects(f *ir.Func) bool {
	// Inner branches come later, and must go first.
	s := &selector{f: f}
	for _, b := range slices.Backward(f.Blocks) {
		s.try(b)
	}
	if s.replaced > 0 {
		flow(f)
	}
	// Joined blocks have larger Counts, so a second round can do what the first could not.
	before, again := s.replaced, s.uncounted
	s.charges = true
	for _, branch := range again {
		s.try(branch.Block)
	}
	if s.replaced > before {
		flow(f)
	}
	return s.replaced > 0
}

type selector struct {
	f        *ir.Func
	replaced int
	// uncounted holds the branches that were left only for want of a large enough Count.
	uncounted []*ir.Value
	// charges is set once such a branch may instead choose how much to pay.
	charges bool
}

func (s *selector) try(b *ir.Block) {
	if len(b.Succs) != 2 {
		return
	}
	yes, no := armOf(b.Succs[0]), armOf(b.Succs[1])
	if yes.join.Block != no.join.Block || b.Retreats(yes.join.Block) || !worthReplacing(b, yes, no, 0) {
		return
	}
	switch either := yes.or(no.ran); {
	case recount(b, yes.join.Block, either.least, either.most-either.least):
	case !s.charges:
		s.uncounted = append(s.uncounted, b.End)
		return
	case !worthReplacing(b, yes, no, chargeCost) || !charge(s.f, b, yes, no):
		return
	}
	replaceBranch(s.f, b, yes, no)
	absorbShort(s.f, b)
	s.replaced++
}

// absorbShort joins b with what follows if the two could make an arm. Joining
// every time would copy a long chain of blocks again and again.
func absorbShort(f *ir.Func, b *ir.Block) {
	if next := b.Succs[0]; len(next.Preds) == 1 && len(next.Values) <= maxSelectCost {
		f.Absorb(b)
	}
}

// An arm is one of a branch's two ways to the block where they meet.
type arm struct {
	block *ir.Block // nil if the edge leads straight there
	join  ir.Edge
	cost  int
	ran
}

func armOf(edge ir.Edge) arm {
	b := edge.Block
	if len(b.Preds) != 1 || len(b.Succs) != 1 {
		return arm{join: edge}
	}
	a := arm{block: b, join: b.Succs[0]}
	for _, v := range b.Values {
		switch {
		case v.Op == ir.Invalid:
		case v.Op == ir.Count:
			a.ran = a.with(v)
		case isCheap(v) && !b.Cold:
			a.cost++
		default:
			a.cost += maxSelectCost + 1
			return a
		}
	}
	return a
}

func replaceBranch(f *ir.Func, b *ir.Block, yes, no arm) {
	join := yes.join.Block
	c := &ir.Cursor{Func: f, Block: b, Pos: b.End.Pos}
	for _, a := range []arm{yes, no} {
		if a.block != nil {
			moveValues(c, a.block)
		}
	}
	test := b.End
	merged := make([]*ir.Value, len(join.Phis))
	for i, phi := range join.Phis {
		x, y := phi.Args[yes.join.Back].Resolved(), phi.Args[no.join.Back].Resolved()
		if merged[i] = x; x != y {
			merged[i] = c.Choose(test.Cond, test.Width, test.Args[0], test.Args[1], x, y)
		}
	}
	for _, a := range []arm{yes, no} {
		if a.block != nil {
			f.Disconnect(a.block)
		}
	}
	f.Disconnect(b)
	test.Become(ir.Jump, 0)
	f.Connect(b, join)
	for i, phi := range join.Phis {
		phi.Args = append(phi.Args, merged[i])
	}
}

// moveValues empties a block into the cursor's, and drops its Counts.
func moveValues(c *ir.Cursor, from *ir.Block) {
	for _, v := range from.Values {
		if v.Op != ir.Count {
			c.Append(v)
		}
	}
	from.Values = nil
}

// recount adds the arms' instructions to a Count that runs whenever they would:
// b's last, or the join's first. It reports false if neither can leave so many uncounted.
func recount(b, join *ir.Block, counted, uncounted uint64) bool {
	return addToCount(firstCount(slices.Backward(b.Values)), counted, uncounted) ||
		len(join.Preds) == 2 && addToCount(firstCount(slices.All(join.Values)), counted, uncounted)
}

// charge has b pay for whichever arm its branch would have taken, if a Count has room for the rest.
func charge(f *ir.Func, b *ir.Block, yes, no arm) bool {
	least, longer := min(yes.least, no.least), max(yes.least, no.least)
	if longer > maxCount || !recount(b, yes.join.Block, least, max(yes.most-yes.least, no.most-no.least)) {
		return false
	}
	c, test := &ir.Cursor{Func: f, Block: b, Pos: b.End.Pos}, b.End
	c.EmitAux(ir.Charge, 0, longer-least, c.Choose(test.Cond, test.Width, test.Args[0], test.Args[1], c.Const(yes.least-least), c.Const(no.least-least)))
	return true
}

// addToCount makes count stand for more instructions, if it is not nil and has room for them.
func addToCount(count *ir.Value, counted, uncounted uint64) bool {
	if count == nil || uint64(count.Uncounted)+uncounted > count.Aux+counted || count.Aux+counted > 2*maxCount {
		return false
	}
	count.Aux, count.Uncounted = count.Aux+counted, count.Uncounted+uint16(uncounted)
	return true
}

// firstCount returns the first Count that comes before any call.
func firstCount(values iter.Seq2[int, *ir.Value]) *ir.Value {
	for _, v := range values {
		switch {
		case v.Op == ir.Count:
			return v
		case v.Op.IsCall():
			return nil
		}
	}
	return nil
}
