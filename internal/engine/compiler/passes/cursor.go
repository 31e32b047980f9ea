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
func (s *survey) suppose(phi *ir.Value, start *fact) bounds.Range {
	const origin, near = sandbox.Origin, 1 << 36
	if s.supposed == nil || s.refuted[phi] || start.UMin() < origin || start.UMax() > origin+near || !phi.Block.IsHeader() {
		return bounds.Any()
	}
	if isCounter(phi, phi.Block.Loop) {
		return bounds.Any() // boundCounters knows better
	}
	if _, isConst := start.Const(); isConst && start.UMin() > origin+maxWantedInput {
		return bounds.Any() // more likely the seed of a hash
	}
	s.supposed[phi] = bounds.Unsigned(start.UMin(), origin+near)
	return s.supposed[phi]
}

// firstWalk walks until nothing that it has supposed turns out false.
func (s *survey) firstWalk(visit visitor) {
	const tries = 2
	s.refuted = map[*ir.Value]bool{}
	for try := 0; ; try++ {
		if s.supposed = nil; try < tries {
			s.supposed = map[*ir.Value]bounds.Range{}
		}
		s.walk(visit)
		before := len(s.refuted)
		for phi, supposed := range s.supposed {
			if back := s.returned[phi]; back != nil && !supposed.Includes(back.Range) {
				s.refuted[phi] = true
			}
		}
		if len(s.refuted) == before {
			return
		}
		s.returned = nil
		for _, b := range s.order {
			b.Trips = 0
		}
	}
}
