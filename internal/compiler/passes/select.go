package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
)

// A branch is worth replacing only if both its arms together cost less than it
// does on average, counting the times that it is mispredicted.
const (
	maxArmCost = 3
	maxChoices = 2
)

// selects replaces a branch around a little arithmetic with a Select.
func selects(f *ir.Func) bool {
	// Inner branches come later, and must go first.
	s := &selector{f: f}
	for _, b := range slices.Backward(f.Blocks) {
		s.try(b)
	}
	if s.replaced == 0 {
		return false
	}
	flow(f)
	// Joined blocks have larger Counts, so a second round can do what the first could not.
	before, again := s.replaced, s.uncounted
	for _, branch := range again {
		s.try(branch.Block)
	}
	if s.replaced > before {
		flow(f)
	}
	return true
}

type selector struct {
	f        *ir.Func
	replaced int
	// uncounted holds the branches that were left only for want of a large enough Count.
	uncounted []*ir.Value
}

func (s *selector) try(b *ir.Block) {
	if len(b.Succs) != 2 {
		return
	}
	yes, no := armOf(b.Succs[0]), armOf(b.Succs[1])
	if !worthReplacing(b, yes, no) {
		return
	}
	if least := min(yes.least, no.least); !recount(b, yes.join.Block, least, max(yes.most, no.most)-least) {
		s.uncounted = append(s.uncounted, b.End)
		return
	}
	replaceBranch(s.f, b, yes, no)
	absorbShort(s.f, b)
	s.replaced++
}

// absorbShort joins b with what follows if the two could make an arm. Joining
// every time would copy a long chain of blocks again and again.
func absorbShort(f *ir.Func, b *ir.Block) {
	if next := b.Succs[0]; len(next.Preds) == 1 && len(next.Values) <= 2*maxArmCost {
		f.Absorb(b)
	}
}

// An arm is one of a branch's two ways to the block where they meet.
type arm struct {
	block *ir.Block // nil if the edge leads straight there
	join  ir.Edge
	cost  int
	// least and most bound the guest instructions that it stands for.
	least, most uint64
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
			a.least, a.most = a.least+v.Aux, a.most+v.Aux+uint64(v.Uncounted)
		case v.Op.IsPure() && (v.Op < ir.Div || v.Op > ir.SMod) && !b.Cold:
			a.cost++
		default:
			a.cost += maxArmCost + 1
		}
	}
	return a
}

func worthReplacing(b *ir.Block, yes, no arm) bool {
	join := yes.join.Block
	if join != no.join.Block || b.Retreats(join) || yes.cost+no.cost > maxArmCost {
		return false
	}
	choices := 0
	for _, phi := range join.Phis {
		if phi.Args[yes.join.Back].Resolved() != phi.Args[no.join.Back].Resolved() {
			choices++
		}
	}
	return choices <= maxChoices
}

func replaceBranch(f *ir.Func, b *ir.Block, yes, no arm) {
	join := yes.join.Block
	c := &ir.Cursor{Func: f, Block: b, Pos: b.End.Pos}
	for _, a := range []arm{yes, no} {
		if a.block != nil {
			for _, v := range a.block.Values {
				if v.Op != ir.Count {
					c.Append(v)
				}
			}
			a.block.Values = nil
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

// recount adds the arms' instructions to a Count that runs whenever they would:
// b's last, or the join's first. It reports false if neither can leave so many uncounted.
func recount(b, join *ir.Block, counted, uncounted uint64) bool {
	return addToCount(firstCount(slices.Backward(b.Values)), counted, uncounted) ||
		len(join.Preds) == 2 && addToCount(firstCount(slices.All(join.Values)), counted, uncounted)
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
func firstCount(values func(func(int, *ir.Value) bool)) *ir.Value {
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
