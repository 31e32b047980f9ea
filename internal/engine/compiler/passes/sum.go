package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// A sum is an address with its constants gathered.
type sum struct {
	terms    []*ir.Value
	constant uint64
}

// sumDepth is how many additions deep a sum's constants are looked for.
const sumDepth = 4

// sumOf takes v apart just far enough to free the constants in it.
func sumOf(v *ir.Value) (s sum) {
	s.add(v, sumDepth)
	return s
}

// constantIn returns the constant of v's sum.
func constantIn(v *ir.Value, depth int) uint64 {
	switch v = v.Resolved(); {
	case v.Op == ir.Const:
		return v.Aux
	case v.Op == ir.Add && v.Width == 64 && depth > 0:
		return constantIn(v.Args[0], depth-1) + constantIn(v.Args[1], depth-1)
	}
	return 0
}

func (s *sum) add(v *ir.Value, depth int) {
	switch v = v.Resolved(); {
	case v.Op == ir.Const:
		s.constant += v.Aux
	case constantIn(v, depth) == 0:
		s.terms = append(s.terms, v)
	default:
		s.add(v.Args[0], depth-1)
		s.add(v.Args[1], depth-1)
	}
}

// emit adds up the terms that change least often first, so that hoist can take them out of loops.
func (s sum) emit(c *ir.Cursor) *ir.Value {
	if len(s.terms) == 0 {
		return c.Const(s.constant)
	}
	terms := slices.Clone(s.terms)
	slices.SortStableFunc(terms, func(a, b *ir.Value) int { return a.Block.LoopDepth() - b.Block.LoopDepth() })
	total, rest := terms[0], s.constant
	if len(terms) > 1 && !ir.FitsInt32(rest) {
		// Neighbouring accesses share the part that is too large for a displacement.
		total, rest = c.Plus(total, rest&^0xffff), rest&0xffff
	}
	for _, term := range terms[1:] {
		total = c.Emit(ir.Add, 64, total, term)
	}
	return c.Plus(total, rest)
}
