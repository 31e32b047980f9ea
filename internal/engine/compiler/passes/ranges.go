package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// A survey walks a function in dominator order, and keeps its knowledge true of
// the point that it has reached.
//
// A phi's fact is the union of what its edges bring. What a back edge brings is
// not known yet, so it is taken from the previous walk, or in the first walk to be
// anything. Each walk is therefore sound, and the second is sharper than the first.
type survey struct {
	*knowledge
	order []*ir.Block

	reached []bool // by block
	// Until a block is entered, its phis' facts are what has arrived by forward edges.
	arrived []bool // by block
	// returned holds what has come to each phi by the other edges, and previous what did in the last walk.
	returned, previous map[*ir.Value]*fact
	starts             []fact // of the phis of the loop in hand
	supposed           map[*ir.Value]bounds.Range
	refuted            map[*ir.Value]bool
	singleExit         map[*ir.Loop]bool
}

func newSurvey(f *ir.Func) *survey {
	return &survey{knowledge: newKnowledge(f), order: f.DominatorOrder(), singleExit: findSingleExits(f)}
}

// A visitor is shown each reachable value once its fact is known, and each branch
// that can go only one way.
type visitor interface {
	value(v *ir.Value)
	decided(b *ir.Block, successor int)
}

func (s *survey) walk(visit visitor) {
	s.reached, s.arrived = make([]bool, len(s.order)), make([]bool, len(s.order))
	s.reached[0] = true
	s.previous, s.returned = s.returned, map[*ir.Value]*fact{}
	type scope struct {
		block  *ir.Block
		undo   int
		extent extent // before the block
	}
	var scopes []scope
	for _, b := range s.order {
		for len(scopes) > 0 && !scopes[len(scopes)-1].block.Dominates(b) {
			s.forget(scopes[len(scopes)-1].undo)
			s.extent, scopes = scopes[len(scopes)-1].extent, scopes[:len(scopes)-1]
		}
		s.reached[b.Index] = s.reached[b.Index] || isIrreducibleEntry(b) && s.reached[b.Idom.Index]
		if !s.reached[b.Index] {
			continue
		}
		scopes = append(scopes, scope{b, len(s.undo), s.extent})
		if pred := b.Preds; followsOnlyABranch(b) && !s.assume(outcome(pred[0].End, pred[0].Back), learnDepth) {
			visit.decided(pred[0].Block, 1-pred[0].Back)
			s.reached[b.Index] = false
			continue
		}
		s.enter(b)
		for v := range b.All {
			if v.Op != ir.Phi {
				if v.Resolve(); v.Op == ir.InputLength {
					s.extent = extent{v, v.ID}
				}
				if v.Op.HasResult() {
					s.derive(&s.facts[v.ID], v, 0)
				}
			}
			visit.value(v)
		}
		s.leave(b, visit)
	}
	s.forget(0)
	s.extent = scopes[0].extent
}

func followsOnlyABranch(b *ir.Block) bool { return len(b.Preds) == 1 && b.Preds[0].End.Op == ir.Branch }

func (s *survey) enter(b *ir.Block) {
	if !b.StartsCycle() {
		return
	}
	s.starts = s.starts[:0]
	for _, phi := range b.Phis {
		f := &s.facts[phi.ID]
		s.starts = append(s.starts, *f)
		switch back := s.previous[phi]; {
		case !s.arrived[b.Index]:
			*f = only(bounds.Any())
		case s.previous == nil:
			*f = only(s.suppose(phi, f))
		case back != nil:
			f.join(back)
		}
	}
	if b.IsHeader() && !isIrreducibleEntry(b) {
		trips := s.boundCounters(b.Loop, s.starts)
		if _, latch := b.Loop.Edges(); trips > 0 && s.singleExit[b.Loop] && exits(b.Preds[latch].Block, b.Loop) {
			b.Trips = trips
		}
	}
}

func (s *survey) leave(b *ir.Block, visit visitor) {
	for i, succ := range b.Succs {
		mark := len(s.undo)
		// The walk tests an edge that has a block to itself when it gets there.
		if b.End.Op == ir.Branch && !followsOnlyABranch(succ.Block) && !s.assume(outcome(b.End, i), learnDepth*min(len(succ.Phis), 1)) {
			visit.decided(b, 1-i)
			continue
		}
		s.reached[succ.Index] = true
		s.carry(b, succ)
		s.forget(mark)
	}
}

// carry adds to the phis of succ what the edge from b brings them.
func (s *survey) carry(b *ir.Block, succ ir.Edge) {
	depth := 1
	if b.Retreats(succ.Block) {
		depth = learnDepth // a loop's test often comes after what it bounds
	}
	for _, phi := range succ.Phis {
		var f fact
		switch s.fresh(&f, phi.Args[succ.Back], depth); {
		case b.Retreats(succ.Block):
			if others := s.returned[phi]; others != nil {
				others.join(&f)
			} else {
				s.returned[phi] = new(f)
			}
		case s.arrived[succ.Index]:
			s.facts[phi.ID].join(&f)
		default:
			s.facts[phi.ID] = f
		}
	}
	s.arrived[succ.Index] = true
}

// findSingleExits finds the loops that only one edge leaves.
func findSingleExits(f *ir.Func) map[*ir.Loop]bool {
	single, count := map[*ir.Loop]bool{}, map[*ir.Loop]int{}
	clobbered := map[*ir.Loop]bool{}
	for _, b := range f.Blocks {
		for _, succ := range b.Succs {
			if loop := b.Loop; loop != nil && !loop.Contains(succ.Block) {
				count[loop]++
				if outer := loop.Parent; outer != nil && !outer.Contains(succ.Block) {
					for ; outer != nil && !clobbered[outer]; outer = outer.Parent {
						clobbered[outer] = true
					}
				}
			}
		}
	}
	for loop, n := range count {
		single[loop] = n == 1 && !clobbered[loop]
	}
	return single
}
