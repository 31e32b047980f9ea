package ir

import "slices"

// Analyze removes unreachable blocks, orders the rest, and finds dominators and
// loops. It does nothing if the graph has not changed. Everything here is close
// to linear and free of recursion, because a guest chooses the graph.
func (f *Func) Analyze() {
	if f.analyzed {
		return
	}
	for _, b := range f.Blocks {
		b.Loop = nil
	}
	all := slices.Clone(f.Blocks)
	preorder, parents := f.order()
	for _, b := range all {
		if b.Index < 0 {
			for i := range b.Succs {
				if succ := b.Succs[i]; succ.Index >= 0 {
					succ.removePred(succ.Back)
				}
			}
		}
	}
	findDominators(preorder, parents)
	f.numberDominatorTree()
	if f.findLoops(); len(f.Loops) > 0 {
		f.order() // again, now keeping each loop together
		f.measureLoops()
	}
	f.analyzed = true
}

// order puts Blocks in reverse postorder. It returns them in preorder too, with
// the place in that order of each one's parent.
func (f *Func) order() (preorder []*Block, parents []int32) {
	type visit struct {
		block       *Block
		place, next int32
	}
	for _, b := range f.Blocks {
		b.Index = -1
	}
	entry := f.Blocks[0]
	entry.Index, f.Blocks = 0, f.Blocks[:0]
	preorder, parents = append(make([]*Block, 0, cap(f.Blocks)), entry), append(make([]int32, 0, cap(f.Blocks)), 0)
	for stack := []visit{{block: entry}}; len(stack) > 0; {
		top := &stack[len(stack)-1]
		b := top.block
		if int(top.next) == len(b.Succs) {
			f.Blocks, stack = append(f.Blocks, b), stack[:len(stack)-1]
			continue
		}
		succ := b.Succs[top.next^b.visitFirst()].Block
		if top.next++; succ.Index < 0 {
			succ.Index = 0
			preorder, parents = append(preorder, succ), append(parents, top.place)
			stack = append(stack, visit{succ, int32(len(preorder) - 1), 0})
		}
	}
	slices.Reverse(f.Blocks)
	for i, b := range f.Blocks {
		b.Index = int32(i)
	}
	return preorder, parents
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
func findDominators(blocks []*Block, parents []int32) {
	const none = -1
	type node struct{ semi, label, ancestor, idom, bucket, nextInBucket int32 }
	nodes := make([]node, len(blocks))
	for i, b := range blocks {
		b.pre = int32(i)
		nodes[i] = node{semi: b.pre, label: b.pre, ancestor: none, bucket: none}
	}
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
	for w := int32(len(blocks) - 1); w > 0; w-- {
		n, parent := &nodes[w], parents[w]
		for _, pred := range blocks[w].Preds {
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
	for w := 1; w < len(blocks); w++ {
		n := &nodes[w]
		if n.idom != n.semi {
			n.idom = nodes[n.idom].idom
		}
		blocks[w].Idom = blocks[n.idom]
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
	f.numberDominatorTree()
	order := make([]*Block, len(f.Blocks))
	for _, b := range f.Blocks {
		order[b.pre] = b
	}
	return order
}

// findLoops finds inner loops first, and steps over each in one move when it
// meets it again from an outer one.
func (f *Func) findLoops() {
	f.Loops = nil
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
	var work []Edge
	for _, header := range slices.Backward(f.Blocks) {
		for _, pred := range header.Preds {
			if header.Dominates(pred.Block) {
				work = append(work, pred)
			}
		}
		if len(work) == 0 {
			continue
		}
		loop := &Loop{Header: header, Leaf: true, end: 1}
		header.Loop, f.Loops = loop, append(f.Loops, loop)
		for len(work) > 0 {
			b := work[len(work)-1].Block
			work = work[:len(work)-1]
			if b.Loop == nil {
				b.Loop, work = loop, append(work, b.Preds...)
			} else if inner := outermost(b.Loop); inner != loop {
				inner.Parent, outer[inner], loop.Leaf = loop, loop, false
				loop.end += inner.end
				work = append(work, inner.Header.Preds...)
			}
		}
	}
	slices.Reverse(f.Loops)
	// So far, end is the size of a loop's subtree. Number them as for dominators.
	root := &Loop{}
	for _, loop := range f.Loops {
		parent, size := loop.Parent, loop.end
		if parent == nil {
			parent = root
		}
		loop.first, loop.end, loop.Depth = parent.end, parent.end+1, parent.Depth+1
		parent.end += size
	}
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

// AddPreheaders gives every loop a Preheader.
func (f *Func) AddPreheaders() {
	f.Analyze()
	for _, loop := range f.Loops {
		if loop.Preheader() == nil {
			f.addPreheader(loop)
		}
	}
	f.Analyze()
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
