package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// This file is the part of prove for pointers that a loop moves through the input by steps
// that vary, as a parser does. Such a pointer's test teaches nothing if it might wrap, and
// nothing but that test keeps it from wrapping. So the first walk supposes that it only moves
// forwards and stays near the input. If every iteration then keeps that true, it always is.

// suppose returns the range to suppose for a loop's phi that starts as start.
func (p *prover) suppose(phi *ir.Value, start *fact) bounds.Range {
	const origin, near = sandbox.Origin, 1 << 36
	if p.supposed == nil || p.refuted[phi] || start.UMin() < origin || start.UMax() > origin+near || !phi.Block.IsHeader() {
		return bounds.Any()
	}
	if isCounter(phi, phi.Block.Loop) {
		return bounds.Any() // boundCounters knows better
	}
	if _, isConst := start.Const(); isConst && start.UMin() > origin+maxWantedInput {
		return bounds.Any() // more likely the seed of a hash
	}
	p.supposed[phi] = bounds.Unsigned(start.UMin(), origin+near)
	return p.supposed[phi]
}

// firstWalk walks until nothing that it has supposed turns out false.
func (p *prover) firstWalk() {
	const tries = 2
	p.refuted = map[*ir.Value]bool{}
	for try := 0; ; try++ {
		if p.supposed = nil; try < tries {
			p.supposed = map[*ir.Value]bounds.Range{}
		}
		p.walk()
		before := len(p.refuted)
		for phi, supposed := range p.supposed {
			if back := p.returned[phi]; back != nil && !supposed.Includes(back.Range) {
				p.refuted[phi] = true
			}
		}
		if len(p.refuted) == before {
			return
		}
		p.returned = nil
		for _, b := range p.order {
			b.Trips = 0
		}
	}
}
