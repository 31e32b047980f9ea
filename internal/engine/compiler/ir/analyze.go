package ir

import (
	"cmp"
	"slices"
)

// Analyze removes unreachable blocks, orders the rest, and finds dominators and
// loops. It does nothing if the graph has not changed. Everything here is close
// to linear and free of recursion, because a guest chooses the graph.
func (f *Func) Analyze() {
	if f.analyzed {
		return
	}
	for _, b := range f.Blocks {
		b.Index, b.Loop = unreached, nil
	}
	f.order()
	cyclic := false
	for _, b := range f.Blocks {
		for i := len(b.Preds) - 1; i >= 0; i-- {
			if pred := b.Preds[i]; pred.Index == unreached {
				b.removePred(i)
			} else if pred.Retreats(b) {
				cyclic = true
			}
		}
	}
	f.search.findDominators()
	f.numberDominatorTree()
	if f.Loops, f.analyzed = nil, true; !cyclic {
		return
	}
	f.findLoops()
	for _, b := range f.Blocks {
		b.Index = unreached
	}
	f.order() // again, now keeping each loop together
	f.numberDominatorTree()
	f.measureLoops()
}

// A search is the last depth-first search of the graph. It is kept for its memory.
type search struct {
	nodes []node // in preorder
	stack []visit
}

// A node refers to others by their place in the preorder.
type node struct {
	block                                                     *Block
	parent, semi, label, ancestor, idom, bucket, nextInBucket int32
}

type visit struct{ place, next int32 }

const none, unreached = -1, -1

func (s *search) discover(b *Block, parent int32) {
	place := int32(len(s.nodes))
	b.Index, b.pre = 0, place
	s.nodes = append(s.nodes, node{block: b, parent: parent, semi: place, label: place, ancestor: none, bucket: none})
	s.stack = append(s.stack, visit{place: place})
}

// order puts Blocks, which must all be marked as unreached, in reverse postorder.
func (f *Func) order() {
	s := &f.search
	s.nodes, s.stack = slices.Grow(s.nodes[:0], len(f.Blocks)), slices.Grow(s.stack, len(f.Blocks))
	s.discover(f.Blocks[0], 0)
	for f.Blocks = f.Blocks[:0]; len(s.stack) > 0; {
		top := &s.stack[len(s.stack)-1]
		b := s.nodes[top.place].block
		if int(top.next) == len(b.Succs) {
			f.Blocks, s.stack = append(f.Blocks, b), s.stack[:len(s.stack)-1]
			continue
		}
		succ := b.Succs[top.next^b.visitFirst()].Block
		if top.next++; succ.Index == unreached {
			s.discover(succ, top.place)
		}
	}
	slices.Reverse(f.Blocks)
	for i, b := range f.Blocks {
		b.Index = int32(i)
	}
}

// visitFirst returns the successor that should come later in the order: one that
// leaves b's loop, or else the one that the guest's own layout jumps to.
func (b *Block) visitFirst() int32 {
	if len(b.Succs) == 2 && b.Loop != nil && b.Loop.Contains(b.Succs[0].Block) && !b.Loop.Contains(b.Succs[1].Block) {
		return 1
	}
	return 0
}

// findDominators is the simple form of Lengauer and Tarjan's algorithm. The usual
// iterative one is quadratic when many branches share an exit, as they do in filters.
func (s *search) findDominators() {
	nodes := s.nodes
	var path []int32
	eval := func(v int32) int32 {
		for u := v; nodes[u].ancestor != none && nodes[nodes[u].ancestor].ancestor != none; u = nodes[u].ancestor {
			path = append(path, u)
		}
		for ; len(path) > 0; path = path[:len(path)-1] {
			n := &nodes[path[len(path)-1]]
			above := nodes[n.ancestor]
			if nodes[above.label].semi < nodes[n.label].semi {
				n.label = above.label
			}
			n.ancestor = above.ancestor
		}
		return nodes[v].label
	}
	for w := int32(len(nodes) - 1); w > 0; w-- {
		n, parent := &nodes[w], nodes[w].parent
		for _, pred := range n.block.Preds {
			n.semi = min(n.semi, nodes[eval(pred.pre)].semi)
		}
		n.nextInBucket, nodes[n.semi].bucket = nodes[n.semi].bucket, w
		n.ancestor = parent
		for v := nodes[parent].bucket; v != none; v = nodes[v].nextInBucket {
			if nodes[v].idom = eval(v); nodes[nodes[v].idom].semi == nodes[v].semi {
				nodes[v].idom = parent
			}
		}
		nodes[parent].bucket = none
	}
	for w := 1; w < len(nodes); w++ {
		n := &nodes[w]
		if n.idom != n.semi {
			n.idom = nodes[n.idom].idom
		}
		n.block.Idom = nodes[n.idom].block
	}
}

// numberDominatorTree gives each block the span of its subtree, with children in block order.
func (f *Func) numberDominatorTree() {
	size := make([]int32, len(f.Blocks))
	for i, b := range slices.Backward(f.Blocks) {
		if size[i]++; i > 0 {
			size[b.Idom.Index] += size[i]
		}
	}
	// While its children are numbered, a block's end is the next free number.
	f.Blocks[0].pre, f.Blocks[0].end = 0, 1
	for i, b := range f.Blocks[1:] {
		b.pre, b.end = b.Idom.end, b.Idom.end+1
		b.Idom.end += size[i+1]
	}
}

// DominatorOrder returns the blocks with each followed by all that it dominates,
// and after all its predecessors but those that loop back to it.
func (f *Func) DominatorOrder() []*Block {
	order := make([]*Block, len(f.Blocks))
	for _, b := range f.Blocks {
		order[b.pre] = b
	}
	return order
}

// findLoops finds inner loops first, and steps over each in one move when it
// meets it again from an outer one.
func (f *Func) findLoops() {
	outer := map[*Loop]*Loop{}
	outermost := func(l *Loop) *Loop {
		top := l
		for outer[top] != nil {
			top = outer[top]
		}
		for l != top {
			l, outer[l] = outer[l], top
		}
		return top
	}
	var work []*Block
	for _, header := range slices.Backward(f.Blocks) {
		for _, pred := range header.Preds {
			if header.Dominates(pred.Block) {
				work = append(work, pred.Block)
			}
		}
		if len(work) == 0 {
			continue
		}
		loop := &Loop{Header: header, end: 1}
		header.Loop, f.Loops = loop, append(f.Loops, loop)
		for len(work) > 0 {
			b := work[len(work)-1]
			work = work[:len(work)-1]
			if b.Loop == nil {
				b.Loop = loop
				work = b.appendPreds(work)
			} else if inner := outermost(b.Loop); inner != loop {
				inner.Parent, outer[inner], loop.Height = loop, loop, max(loop.Height, inner.Height+1)
				loop.end += inner.end
				work = inner.Header.appendPreds(work)
			}
		}
	}
	slices.Reverse(f.Loops)
	// So far, end is the size of a loop's subtree. Number them as for dominators.
	root := &Loop{}
	for _, loop := range f.Loops {
		parent, size := cmp.Or(loop.Parent, root), loop.end
		loop.first, loop.end, loop.Depth = parent.end, parent.end+1, parent.Depth+1
		parent.end += size
	}
}

// appendPreds appends those that are not yet known to be in b's loop.
func (b *Block) appendPreds(blocks []*Block) []*Block {
	for _, pred := range b.Preds {
		if pred.Loop != b.Loop {
			blocks = append(blocks, pred.Block)
		}
	}
	return blocks
}

func (f *Func) measureLoops() {
	for _, b := range f.Blocks {
		if b.Loop != nil {
			b.Loop.Last = b.Index
		}
	}
	for _, loop := range slices.Backward(f.Loops) {
		if loop.Parent != nil {
			loop.Parent.Last = max(loop.Parent.Last, loop.Last)
		}
	}
}

// AddPreheaders gives every loop a Preheader, and reports whether any had none.
func (f *Func) AddPreheaders() (added bool) {
	f.Analyze()
	for _, loop := range f.Loops {
		if loop.Preheader() == nil {
			f.addPreheader(loop)
			added = true
		}
	}
	f.Analyze()
	return added
}

func (f *Func) addPreheader(loop *Loop) {
	header := loop.Header
	var entries []Edge
	for _, pred := range header.Preds {
		if !loop.Contains(pred.Block) {
			entries = append(entries, pred)
		}
	}
	pre := f.NewBlock()
	pre.Loop = loop.Parent
	(&Cursor{f, pre, entries[0].End.Pos}).End(Jump, 0)
	merged := make([]*Value, len(header.Phis))
	for i, phi := range header.Phis {
		args := make([]*Value, len(entries))
		for j, entry := range entries {
			args[j] = phi.Args[entry.Succs[entry.Back].Back]
		}
		if merged[i] = args[0]; slices.ContainsFunc(args, func(v *Value) bool { return v != args[0] }) {
			merged[i] = f.NewPhi(pre, args...)
		}
	}
	for _, entry := range entries {
		f.Redirect(entry.Block, entry.Back, pre)
	}
	f.Connect(pre, header)
	for i, phi := range header.Phis {
		phi.Args = append(phi.Args, merged[i])
	}
}

// SplitCriticalEdges gives a block of its own to each edge from a branch to a merge.
func (f *Func) SplitCriticalEdges() {
	f.Analyze()
	for _, b := range f.Blocks {
		for i, succ := range b.Succs {
			if len(b.Succs) > 1 && len(succ.Preds) > 1 {
				f.Split(b, i)
			}
		}
	}
	f.Analyze()
}
