package heap

// A tree is the textbook's red-black tree. Programs can walk one, so its shape matters: it is that of Linux's.
type tree struct{ root *node }

type node struct {
	Node
	owner  *container
	parent *node
	child  [2]*node
	red    bool
}

func (s Side) other() Side { return 1 - s }

func (n *node) isRed() bool { return n != nil && n.red }

func (n *node) furthest(side Side) *node {
	for n != nil && n.child[side] != nil {
		n = n.child[side]
	}
	return n
}

func (n *node) sideOf(child *node) Side {
	if n.child[Left] == child {
		return Left
	}
	return Right
}

// attach makes n, which may be nil, a child of parent or else the root.
func (t *tree) attach(n, parent *node, side Side) {
	if n != nil {
		n.parent = parent
	}
	if parent == nil {
		t.root = n
	} else {
		parent.child[side] = n
	}
}

func (t *tree) replace(old, with *node) {
	side := Left
	if old.parent != nil {
		side = old.parent.sideOf(old)
	}
	t.attach(with, old.parent, side)
}

// rotate moves n down to one side.
func (t *tree) rotate(n *node, side Side) {
	up := n.child[side.other()]
	t.attach(up.child[side], n, side.other())
	t.replace(n, up)
	t.attach(n, up, side)
}

func (t *tree) insert(n, parent *node, side Side) {
	t.attach(n, parent, side)
	for n.red = true; n.parent.isRed(); {
		parent, grandparent := n.parent, n.parent.parent
		side := grandparent.sideOf(parent)
		if uncle := grandparent.child[side.other()]; uncle.isRed() {
			parent.red, uncle.red, grandparent.red, n = false, false, true, grandparent
			continue
		}
		if parent.sideOf(n) != side {
			t.rotate(parent, side)
			n, parent = parent, n
		}
		parent.red, grandparent.red = false, true
		t.rotate(grandparent, side.other())
	}
	t.root.red = false
}

func (t *tree) remove(n *node) {
	// The node that leaves its place has at most one child, the orphan.
	leaving := n
	if n.child[Left] != nil && n.child[Right] != nil {
		leaving = n.child[Right].furthest(Left)
	}
	orphan, parent, wasRed := leaving.child[Left], leaving.parent, leaving.red
	if orphan == nil {
		orphan = leaving.child[Right]
	}
	if t.replace(leaving, orphan); leaving != n {
		if parent == n {
			parent = leaving
		}
		t.replace(n, leaving)
		t.attach(n.child[Left], leaving, Left)
		t.attach(n.child[Right], leaving, Right)
		leaving.red = n.red
	}
	if !wasRed {
		t.rebalance(orphan, parent)
	}
}

// rebalance makes up for a black node that the paths through n, which may be nil, have lost.
func (t *tree) rebalance(n, parent *node) {
	for parent != nil && !n.isRed() {
		side := parent.sideOf(n)
		far := side.other()
		if parent.child[far].red {
			parent.child[far].red, parent.red = false, true
			t.rotate(parent, side)
		}
		sibling := parent.child[far]
		if !sibling.child[Left].isRed() && !sibling.child[Right].isRed() {
			sibling.red, n, parent = true, parent, parent.parent
			continue
		}
		if !sibling.child[far].isRed() {
			sibling.child[side].red, sibling.red = false, true
			t.rotate(sibling, far)
			sibling = parent.child[far]
		}
		sibling.red, parent.red, sibling.child[far].red = parent.red, false, false
		t.rotate(parent, side)
		return
	}
	if n != nil {
		n.red = false
	}
}
