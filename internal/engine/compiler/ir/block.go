package ir

import (
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// A Block is a run of values with one way in and one way out.
type Block struct {
	Phis   []*Value
	Values []*Value
	End    *Value

	Preds, Succs []Edge

	// Trips, if not 0, is how often a loop's header runs each time the loop does.
	// Such a loop has one latch, which ends with its only exit.
	Trips uint64
	// MaxTrips, if not 0, is how often it runs at most. It is only a hint.
	MaxTrips uint64
	// Cold is set if the block is not expected to run.
	Cold bool
	// Short is set in the header of a native body's loop, which mostly ends in its first iteration.
	Short bool
	// IsEdge is set if Split made the block, so that it holds none of the guest's code.
	IsEdge bool
	ID     int32

	// Analyze sets the rest.

	Index    int32 // in Func.Blocks
	Idom     *Block
	Loop     *Loop // the innermost that holds the block
	pre, end int32 // the block's subtree in a preorder of the dominator tree

	succs, preds [2]Edge // back Succs and Preds
}

// An Edge names the block at its other end, and its own index in that block's
// Preds or Succs, so that it can be removed in constant time.
type Edge struct {
	*Block
	Back int
}

// All yields the block's phis, then its values, then its end.
func (b *Block) All(yield func(*Value) bool) {
	for _, list := range [...][]*Value{b.Phis, b.Values} {
		for _, v := range list {
			if !yield(v) {
				return
			}
		}
	}
	yield(b.End)
}

// NewBlock adds an empty block.
func (f *Func) NewBlock() *Block {
	b := &f.arena.blocks.take(1)[0]
	b.ID, b.Succs, b.Preds = f.numBlocks, b.succs[:0], b.preds[:0]
	f.numBlocks++
	f.Blocks, f.analyzed = append(f.Blocks, b), false
	return b
}

// NewPhi adds a phi to b.
func (f *Func) NewPhi(b *Block, args ...*Value) *Value {
	phi := f.NewValue(Phi, 64, Pos{}, args...)
	phi.Block, b.Phis = b, f.arena.add(b.Phis, phi)
	return phi
}

// End ends the cursor's block.
func (c *Cursor) End(op Op, width isa.Width, args ...*Value) *Value {
	v := c.NewValue(op, width, c.Pos, args...)
	v.Block, c.Block.End = c.Block, v
	return v
}

// Connect adds an edge. The caller gives each of to's phis its argument.
func (f *Func) Connect(from, to *Block) {
	from.Succs = append(from.Succs, Edge{to, len(to.Preds)})
	to.Preds = append(to.Preds, Edge{from, len(from.Succs) - 1})
	f.analyzed = false
}

// removePred removes the edge that is b's ith predecessor, from b's side only.
func (b *Block) removePred(i int) {
	last := len(b.Preds) - 1
	if i != last {
		moved := b.Preds[last]
		b.Preds[i], moved.Succs[moved.Back].Back = moved, i
	}
	b.Preds = b.Preds[:last]
	for _, phi := range b.Phis {
		if phi.Op == Phi {
			phi.Args[i], phi.Args = phi.Args[last], phi.Args[:last]
		}
	}
}

// Decide turns b's branch into a jump to its ith successor.
func (f *Func) Decide(b *Block, i int) {
	dropped := b.Succs[1-i]
	dropped.removePred(dropped.Back)
	kept := b.Succs[i]
	b.Succs, kept.Preds[kept.Back].Back = append(b.Succs[:0], kept), 0
	b.End.Become(Jump, 0)
	f.analyzed, f.expectsTrivialPhis = false, true
}

// Redirect makes b's ith edge go to another block. The caller gives each of to's phis its argument.
func (f *Func) Redirect(b *Block, i int, to *Block) {
	old := b.Succs[i]
	old.removePred(old.Back)
	b.Succs[i] = Edge{to, len(to.Preds)}
	to.Preds = append(to.Preds, Edge{b, i})
	f.analyzed = false
}

// Disconnect removes all of b's edges to its successors.
func (f *Func) Disconnect(b *Block) {
	for i := range b.Succs {
		b.Succs[i].removePred(b.Succs[i].Back)
	}
	b.Succs, f.analyzed = b.Succs[:0], false
}

// Split puts an empty block on b's ith edge, and returns it.
func (f *Func) Split(b *Block, i int) *Block {
	to, middle := b.Succs[i], f.NewBlock()
	middle.Cold, middle.IsEdge = b.Cold || to.Cold, true
	middle.Preds, middle.Succs = append(middle.Preds, Edge{b, i}), append(middle.Succs, to)
	b.Succs[i], to.Preds[to.Back] = Edge{middle, 0}, Edge{middle, 0}
	(&Cursor{f, middle, b.End.Pos}).End(Jump, 0)
	return middle
}

// Absorb appends to b its only successor, of which it is the only predecessor.
func (f *Func) Absorb(b *Block) {
	next := b.Succs[0].Block
	for _, phi := range next.Phis {
		if phi.Op == Phi {
			phi.Replace(phi.Args[0])
		}
	}
	f.moveRest(next, 0, b)
	next.Phis, next.Preds = nil, nil
}

// Cut moves b's values from the ith on, and its way out, to a new block. The caller ends b anew.
func (f *Func) Cut(b *Block, i int) *Block {
	rest := f.NewBlock()
	rest.Cold = b.Cold
	f.moveRest(b, i, rest)
	return rest
}

// Fork ends the cursor's block with a test, and adds an empty block for when that holds and
// a cold one for when it does not. Both lead to rest.
func (c *Cursor) Fork(rest *Block, cond isa.Op, a, b *Value) (likely, unlikely *Block) {
	c.End(Branch, 64, a, b).Cond = cond
	way := func(cold bool) *Block {
		block := c.NewBlock()
		block.Cold = cold
		c.Connect(c.Block, block)
		c.Connect(block, rest)
		(&Cursor{c.Func, block, c.Pos}).End(Jump, 0)
		return block
	}
	return way(c.Block.Cold), way(true)
}

// moveRest appends from's values from the ith on to those of to, which also takes over its way out.
func (f *Func) moveRest(from *Block, i int, to *Block) {
	for _, v := range from.Values[i:] {
		v.Block, to.Values = to, f.arena.add(to.Values, v)
	}
	to.End, from.End.Block = from.End, to
	to.Succs = append(to.Succs[:0], from.Succs...)
	for j, succ := range to.Succs {
		succ.Preds[succ.Back] = Edge{to, j}
	}
	from.Values, from.Succs = from.Values[:i], from.succs[:0]
	f.analyzed = false
}

// Dominates reports whether every path to other goes through b.
func (b *Block) Dominates(other *Block) bool { return b.pre <= other.pre && other.pre < b.end }

// Retreats reports whether the edge from b to succ closes a cycle.
func (b *Block) Retreats(succ *Block) bool { return succ.Index <= b.Index }

// StartsCycle reports whether some edge retreats to b.
func (b *Block) StartsCycle() bool {
	return slices.ContainsFunc(b.Preds, func(pred Edge) bool { return pred.Retreats(b) })
}

// A Loop is a natural loop: a header, and the blocks that it dominates and that lead back to it.
type Loop struct {
	Header *Block
	Parent *Loop
	Depth  int
	// Last is the greatest Index in the loop.
	Last int32
	// Height is how many levels of loops are nested in this one.
	Height int
	// first and end span the loop's subtree in a preorder of the loop forest.
	first, end int
}

// IsShallow reports whether values may be kept live throughout the loop to save
// computing them in it. Were that done at every level, a deep nest would have
// values live in proportion to its depth, and take quadratic time to allocate.
func (l *Loop) IsShallow() bool { return l.Height < 5 }

// Contains reports whether b is in the loop.
func (l *Loop) Contains(b *Block) bool {
	return b != nil && b.Loop != nil && l.first <= b.Loop.first && b.Loop.first < l.end
}

// LoopDepth returns how many loops hold b.
func (b *Block) LoopDepth() int {
	if b == nil || b.Loop == nil {
		return 0
	}
	return b.Loop.Depth
}

// IsHeader reports whether b is the header of a loop.
func (b *Block) IsHeader() bool { return b.Loop != nil && b.Loop.Header == b }

// Edges returns the indexes in the header's Preds of the loop's one entry and
// one latch. Either is -1 if there are several.
func (l *Loop) Edges() (entry, latch int) {
	entries, latches := 0, 0
	for i, pred := range l.Header.Preds {
		if l.Contains(pred.Block) {
			latch, latches = i, latches+1
		} else {
			entry, entries = i, entries+1
		}
	}
	if entries != 1 {
		entry = -1
	}
	if latches != 1 {
		latch = -1
	}
	return entry, latch
}

// Preheader returns the block that alone enters the loop and leads nowhere else, or nil.
func (l *Loop) Preheader() *Block {
	if b := l.Header.Idom; len(b.Succs) == 1 && b.Succs[0].Block == l.Header {
		return b
	}
	return nil
}
