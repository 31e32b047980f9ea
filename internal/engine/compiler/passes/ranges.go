package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// This file is the part of prove that walks a function in dominator order, and keeps
// its knowledge true of the point that it has reached.
//
// A phi's fact is the union of what its edges bring. What a back edge brings is
// not known yet, so it is taken from the previous walk, or in the first walk to be
// anything. Each walk is therefore sound, and the second is sharper than the first.

// walk calls value for each reachable value once its fact is known, and decided for each
// branch that can go only one way.
func (p *prover) walk() {
	p.reached, p.arrived = make([]bool, len(p.order)), make([]bool, len(p.order))
	p.reached[0] = true
	p.previous, p.returned = p.returned, map[*ir.Value]*fact{}
	type scope struct {
		block  *ir.Block
		undo   int
		extent extent // before the block
	}
	var scopes []scope
	for _, b := range p.order {
		for len(scopes) > 0 && !scopes[len(scopes)-1].block.Dominates(b) {
			p.forget(scopes[len(scopes)-1].undo)
			p.extent, scopes = scopes[len(scopes)-1].extent, scopes[:len(scopes)-1]
		}
		p.reached[b.Index] = p.reached[b.Index] || isIrreducibleEntry(b) && p.reached[b.Idom.Index]
		if !p.reached[b.Index] {
			continue
		}
		scopes = append(scopes, scope{b, len(p.undo), p.extent})
		if pred := b.Preds; followsOnlyABranch(b) && !p.assume(outcome(pred[0].End, pred[0].Back), learnDepth) {
			p.decided(pred[0].Block, 1-pred[0].Back)
			p.reached[b.Index] = false
			continue
		}
		p.enter(b)
		for v := range b.All {
			if v.Op != ir.Phi {
				if v.Resolve(); v.Op == ir.InputLength {
					p.extent = extent{v, v.ID}
				}
				if v.Op.HasResult() {
					p.derive(&p.facts[v.ID], v, 0)
				}
			}
			p.value(v)
		}
		p.leave(b)
	}
	p.forget(0)
	p.extent = scopes[0].extent
}

func followsOnlyABranch(b *ir.Block) bool { return len(b.Preds) == 1 && b.Preds[0].End.Op == ir.Branch }

func (p *prover) enter(b *ir.Block) {
	if !b.StartsCycle() {
		return
	}
	p.starts = p.starts[:0]
	for _, phi := range b.Phis {
		f := &p.facts[phi.ID]
		p.starts = append(p.starts, *f)
		switch back := p.previous[phi]; {
		case !p.arrived[b.Index]:
			*f = only(bounds.Any())
		case p.previous == nil:
			*f = only(p.suppose(phi, f))
		case back != nil:
			f.join(back)
		}
	}
	if b.IsHeader() && !isIrreducibleEntry(b) {
		trips := p.boundCounters(b.Loop, p.starts)
		if _, latch := b.Loop.Edges(); trips > 0 && p.singleExit[b.Loop] && exits(b.Preds[latch].Block, b.Loop) {
			b.Trips = trips
		}
	}
}

func (p *prover) leave(b *ir.Block) {
	for i, succ := range b.Succs {
		mark := len(p.undo)
		// The walk tests an edge that has a block to itself when it gets there.
		if b.End.Op == ir.Branch && !followsOnlyABranch(succ.Block) && !p.assume(outcome(b.End, i), learnDepth*min(len(succ.Phis), 1)) {
			p.decided(b, 1-i)
			continue
		}
		p.reached[succ.Index] = true
		p.carry(b, succ)
		p.forget(mark)
	}
}

// carry adds to the phis of succ what the edge from b brings them.
func (p *prover) carry(b *ir.Block, succ ir.Edge) {
	depth := 1
	if b.Retreats(succ.Block) {
		depth = learnDepth // a loop's test often comes after what it bounds
	}
	for _, phi := range succ.Phis {
		var f fact
		switch p.fresh(&f, phi.Args[succ.Back], depth); {
		case b.Retreats(succ.Block):
			if others := p.returned[phi]; others != nil {
				others.join(&f)
			} else {
				p.returned[phi] = new(f)
			}
		case p.arrived[succ.Index]:
			p.facts[phi.ID].join(&f)
		default:
			p.facts[phi.ID] = f
		}
	}
	p.arrived[succ.Index] = true
}

// findSingleExits finds the loops that only one edge leaves.
func findSingleExits(f *ir.Func) map[*ir.Loop]bool {
	single, count := map[*ir.Loop]bool{}, map[*ir.Loop]int{}
	leftFromInner := map[*ir.Loop]bool{}
	for _, b := range f.Blocks {
		for _, succ := range b.Succs {
			if loop := b.Loop; loop != nil && !loop.Contains(succ.Block) {
				count[loop]++
				if outer := loop.Parent; outer != nil && !outer.Contains(succ.Block) {
					for ; outer != nil && !leftFromInner[outer]; outer = outer.Parent {
						leftFromInner[outer] = true
					}
				}
			}
		}
	}
	for loop, n := range count {
		single[loop] = n == 1 && !leftFromInner[loop]
	}
	return single
}
