package native

import (
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/compiler/regalloc"
)

// A Layout is the order in which a function's blocks are emitted.
type Layout struct {
	// Blocks has the cold ones last, and none that only jumps.
	Blocks []*ir.Block
	// leadsTo holds, by Index, the block that is emitted in place of each.
	leadsTo []*ir.Block
}

// NewLayout orders the blocks of a.
func NewLayout(a *regalloc.Allocation) *Layout {
	blocks := a.Func.Blocks
	l := &Layout{leadsTo: make([]*ir.Block, len(blocks))}
	// Every cycle has a Tick or is counted, so these chains end.
	isEmpty := func(b *ir.Block) bool { return b.Index > 0 && b.End.Op == ir.Jump && len(a.Blocks[b.Index]) == 1 }
	var chain []*ir.Block
	for _, b := range blocks {
		for chain = chain[:0]; l.leadsTo[b.Index] == nil && isEmpty(b); b = b.Succs[0].Block {
			chain = append(chain, b)
		}
		if l.leadsTo[b.Index] == nil {
			l.leadsTo[b.Index] = b
		}
		for _, skipped := range chain {
			l.leadsTo[skipped.Index] = l.leadsTo[b.Index]
		}
	}
	for _, cold := range []bool{false, true} {
		for _, b := range blocks {
			if b.Cold == cold && !isEmpty(b) {
				l.Blocks = append(l.Blocks, b)
			}
		}
	}
	return l
}

// Successor returns the block that b's ith edge really goes to.
func (l *Layout) Successor(b *ir.Block, i int) *ir.Block { return l.leadsTo[b.Succs[i].Index] }

// Next returns the block that is emitted after the ith, or nil.
func (l *Layout) Next(i int) *ir.Block {
	if i+1 == len(l.Blocks) {
		return nil
	}
	return l.Blocks[i+1]
}
