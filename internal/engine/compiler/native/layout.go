package native

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// A blockLayout is the order in which a function's blocks are emitted.
type blockLayout struct {
	// blocks has the cold ones last, and none that only jumps.
	blocks []*ir.Block
	// leadsTo holds, by Index, the block that is emitted in place of each.
	leadsTo []*ir.Block
	aligned []bool // by Index: whether it is the top of an innermost loop
}

// newLayout orders the blocks of a.
func newLayout(a *regalloc.Allocation) *blockLayout {
	blocks := a.Func.Blocks
	l := &blockLayout{leadsTo: make([]*ir.Block, len(blocks)), aligned: make([]bool, len(blocks))}
	// Every cycle has a SpendFuel or a way out, so these chains end.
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
	placed := make([]bool, len(blocks))
	place := func(b *ir.Block) {
		if !placed[b.Index] && !isEmpty(b) {
			l.blocks, placed[b.Index] = append(l.blocks, b), true
		}
	}
	for _, b := range blocks {
		if b.IsHeader() {
			top := len(l.blocks)
			for _, end := range sharedEnd(b.Loop) {
				place(end)
			}
			if place(b); b.Loop.Height == 0 && !b.Short && top < len(l.blocks) {
				l.aligned[l.blocks[top].Index] = true
			}
		}
		if !b.Cold {
			place(b)
		}
	}
	for _, b := range blocks {
		place(b)
	}
	return l
}

// sharedEnd returns the blocks that end every iteration of a loop, if several paths
// jump to them. Put just before the header, they run on into it, which saves
// each of those paths a second jump.
func sharedEnd(loop *ir.Loop) []*ir.Block {
	_, latch := loop.Edges()
	if latch < 0 {
		return nil
	}
	end := []*ir.Block{loop.Header.Preds[latch].Block}
	if end[0].IsEdge {
		end = []*ir.Block{end[0].Preds[0].Block, end[0]}
	}
	paths := 0
	for _, pred := range end[0].Preds {
		if !pred.Cold {
			paths++
		}
	}
	if end[0].Loop != loop || end[0] == loop.Header || paths < 2 {
		return nil
	}
	return end
}

// successor returns the block that b's ith edge really goes to.
func (l *blockLayout) successor(b *ir.Block, i int) *ir.Block { return l.leadsTo[b.Succs[i].Index] }

// next returns the block that is emitted after the ith, or nil.
func (l *blockLayout) next(i int) *ir.Block {
	if i+1 == len(l.blocks) {
		return nil
	}
	return l.blocks[i+1]
}
