package heap

import (
	"errors"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A container is a red-black tree. A list is one too, whose nodes are added only at its ends.
type container struct {
	token uint64
	home  uintptr // the host address of the field that holds the token
	tree
}

// A Node is a place in an Object by which a container holds it. The zero Node is none.
type Node struct {
	Object *Object
	Offset int
}

// A Side is one of a node's two, or one end of a container.
type Side uint8

// The sides.
const (
	Left Side = iota
	Right

	Front = Left
	Back  = Right
)

func (h *Heap) containerIn(head []byte) *container {
	if c, ok := h.things[h.order.Uint64(head)].(*container); ok && c.home == sandbox.HostAddress(head) {
		return c
	}
	return nil
}

func (h *Heap) take(n *node) Node {
	n.owner.remove(n)
	delete(h.nodes, n.Node)
	h.limit.Give(nodeCost)
	return n.Node
}

// within returns the node of the container at head that at is, or nil.
func (h *Heap) within(head []byte, at Node) *node {
	if n := h.nodes[at]; n != nil && n.owner == h.containerIn(head) {
		return n
	}
	return nil
}

func (n *node) public() Node {
	if n == nil {
		return Node{}
	}
	return n.Node
}

// Root returns the node at the top of the container whose field is head.
func (h *Heap) Root(head []byte) Node {
	h.lock.Lock()
	defer h.lock.Unlock()
	if c := h.containerIn(head); c != nil {
		return c.root.public()
	}
	return Node{}
}

// Child returns one of a node's, if it is in that container.
func (h *Heap) Child(head []byte, of Node, side Side) Node {
	h.lock.Lock()
	defer h.lock.Unlock()
	if n := h.within(head, of); n != nil {
		return n.child[side].public()
	}
	return Node{}
}

// End returns the first node or the last.
func (h *Heap) End(head []byte, end Side) Node {
	h.lock.Lock()
	defer h.lock.Unlock()
	if c := h.containerIn(head); c != nil {
		return c.root.furthest(end).public()
	}
	return Node{}
}

// Remove takes a node out, with the container's reference to it. It reports false if the node is not in it.
func (h *Heap) Remove(head []byte, at Node) bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	n := h.within(head, at)
	if n != nil {
		h.take(n)
	}
	return n != nil
}

// IsLinked reports whether a node is in some container.
func (h *Heap) IsLinked(at Node) bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	return h.nodes[at] != nil
}

var errChanged = errors.New("the list or tree changed meanwhile: hold its lock")

// Insert gives the container a node and a reference to it. It goes on one side of a parent that has no child there, or of none in an empty container.
func (h *Heap) Insert(head []byte, at, parent Node, side Side) error {
	h.lock.Lock()
	defer h.lock.Unlock()
	c, above := h.containerIn(head), h.within(head, parent)
	if c == nil {
		c = &container{home: sandbox.HostAddress(head)}
		if c.token = h.register(c, 0); c.token == 0 {
			return abi.ENOMEM
		}
		h.order.PutUint64(head, c.token)
	}
	if h.nodes[at] != nil || above == nil && c.root != nil || above != nil && above.child[side] != nil {
		return errChanged
	}
	if !h.limit.Take(nodeCost) {
		return abi.ENOMEM
	}
	h.nodes[at] = &node{Node: at, owner: c}
	c.insert(h.nodes[at], above, side)
	return nil
}
