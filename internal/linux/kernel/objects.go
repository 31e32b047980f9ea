package kernel

import (
	"fmt"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/heap"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/isa"
)

// This file has the objects that programs allocate, and the pointers, lists and trees that keep them.

const (
	objectName = "allocated object"
	objectCost = 256
	// These are Linux's limits.
	maxObject, maxPerCPUObject = 4096, 512
)

// An ownership is a run's pin on an object that it has been shown, and the references that it holds. It gives all up when it ends.
type ownership struct {
	heap  *heap.Heap
	count int
}

// own gives the program a reference, and returns its pointer to the object.
func (c call) own(o *heap.Object) (uint64, error) {
	c.pin(o) // which the reference keeps from failing
	owned := c.run.transient.owned
	owned[o] = ownership{owned[o].heap, owned[o].count + 1}
	return c.show(heap.Node{Object: o})
}

// pin reports false if another run has freed the object before this one could see it.
func (c call) pin(o *heap.Object) bool {
	state, h := c.run.state(), c.system().Heap
	if _, pinned := state.owned[o]; pinned {
		return true
	} else if !h.Pin(o) {
		return false
	}
	if state.owned == nil {
		state.owned = map[*heap.Object]ownership{}
	}
	state.owned[o] = ownership{heap: h}
	return true
}

// show returns the program's pointer to a node, or null.
func (c call) show(at heap.Node) (uint64, error) {
	switch err := c.Charge(objectCost); {
	case at.Object == nil || err != nil || !c.pin(at.Object):
		return 0, err
	case at.Object.PerCPU:
		return at.Object.Address, nil
	}
	address, err := c.Lend(objectName, at.Object.Data)
	return address + uint64(at.Offset), err
}

// node returns the place that an argument points to, or none if that is in no object.
func (c call) node(arg int) heap.Node {
	h, address := c.system().Heap, c.Arg(arg)
	if o := h.At(address); o != nil && address-o.Address < uint64(o.Size) {
		return heap.Node{Object: o, Offset: int(address - o.Address)}
	}
	start := sandbox.NearestSlot(address).Start()
	if first, err := c.Readable(start, 1); err == nil {
		if o := h.StartingWith(first); o != nil && address-start < uint64(o.Size) {
			return heap.Node{Object: o, Offset: int(address - start)}
		}
	}
	return heap.Node{}
}

// disown takes a reference from the program, unless it fails.
func (c call) disown(arg int) (heap.Node, error) {
	if err := c.Charge(objectCost); err != nil {
		return heap.Node{}, err
	}
	at, owned := c.node(arg), c.run.state().owned
	held := owned[at.Object]
	if held.count == 0 {
		return at, fmt.Errorf("%#x is not an object that the program owns: it may have been dropped, or be in a list, a tree or a map", c.Arg(arg))
	}
	owned[at.Object] = ownership{held.heap, held.count - 1}
	return at, nil
}

func (t *transient) dropOwned() {
	for o, held := range t.owned {
		for range held.count {
			held.heap.Drop(o)
		}
		held.heap.Unpin(o)
	}
	t.owned = nil
}

// allocates returns bpf_obj_new_impl, or its twin.
func allocates(perCPU bool) func(call) (uint64, error) {
	return func(c call) (uint64, error) {
		s := c.system()
		var t btf.Type
		if s.manifest.Types != nil && c.Arg(0) <= 1<<31 {
			t, _ = s.manifest.Types.Spec.TypeByID(btf.TypeID(c.Arg(0)))
		}
		layout, ok := btf.As[*btf.Struct](t)
		if !ok {
			return 0, fmt.Errorf("%d is not the ID of one of the object's structs", c.Arg(0))
		}
		size, copies, limit := int(min(layout.Size, maxObject+1)), 0, maxObject
		if perCPU {
			copies, limit = s.CPUs, maxPerCPUObject
		}
		if err := c.Charge(uint64(size * max(copies, 1))); err != nil || size > limit {
			return 0, err
		}
		o := s.Heap.Allocate(size, copies, s.fieldsOf(layout))
		if o == nil {
			return 0, abi.ENOMEM
		}
		return c.own(o)
	}
}

func (s *System) fieldsOf(t *btf.Struct) []mapstore.Field {
	fields, ok := s.managed.Load(t)
	if !ok {
		fields, _ = s.managed.LoadOrStore(t, mapstore.FieldsOf(t, int(t.Size)))
	}
	return fields.([]mapstore.Field)
}

func objDrop(c call) (uint64, error) {
	at, err := c.disown(0)
	if err == nil {
		c.system().Heap.Drop(at.Object)
	}
	return 0, err
}

func refcountAcquire(c call) (uint64, error) {
	if o := c.node(0).Object; o != nil && c.system().Heap.Acquire(o) {
		return c.own(o)
	}
	return 0, c.Charge(missCost)
}

// kptrXchg keeps the address of an object of the program's, and any other pointer as it is.
func kptrXchg(c call) (uint64, error) {
	h, pointer := c.system().Heap, c.Arg(1)
	if _, err := c.Writable(c.Arg(0), mapstore.TokenSize); err != nil {
		return 0, err
	}
	var given *heap.Object
	if c.node(1).Object != nil {
		at, err := c.disown(1)
		if err != nil {
			return 0, err
		}
		given, pointer = at.Object, at.Object.Address
	}
	old, taken, err := h.Exchange(given, func() (uint64, error) {
		return c.machine().Atomic(isa.AtomicXchg, isa.Width64, c.Arg(0), pointer, 0)
	})
	if taken != nil {
		return c.own(taken)
	} else if err != nil && given != nil {
		h.Drop(given)
	}
	return old, err
}

// insert adds the node that is the second argument, at the place that find returns.
func insert(c call, head []byte, find func(h *heap.Heap) (heap.Node, heap.Side, error)) (uint64, error) {
	h := c.system().Heap
	at, err := c.disown(1)
	if err != nil {
		return 0, err
	}
	if h.IsLinked(at) {
		h.Drop(at.Object)
		return errno(abi.EINVAL)
	}
	parent, side, err := find(h)
	if err == nil {
		err = h.Insert(head, at, parent, side)
	}
	if err != nil {
		h.Drop(at.Object)
	}
	return 0, err
}

func pushes(end heap.Side) func(call, []byte) (uint64, error) {
	return func(c call, head []byte) (uint64, error) {
		return insert(c, head, func(h *heap.Heap) (heap.Node, heap.Side, error) { return h.End(head, end), end, nil })
	}
}

func peeks(end heap.Side) func(call, []byte) (uint64, error) {
	return func(c call, head []byte) (uint64, error) { return c.show(c.system().Heap.End(head, end)) }
}

func unlink(c call, head []byte, at heap.Node) (uint64, error) {
	if !c.system().Heap.Remove(head, at) {
		return 0, nil
	}
	address, err := c.own(at.Object)
	return address + uint64(at.Offset), err
}

func pops(end heap.Side) func(call, []byte) (uint64, error) {
	return func(c call, head []byte) (uint64, error) { return unlink(c, head, c.system().Heap.End(head, end)) }
}

func rbtreeAdd(c call, root []byte) (uint64, error) {
	return insert(c, root, func(h *heap.Heap) (parent heap.Node, side heap.Side, _ error) {
		for next := h.Root(root); next.Object != nil; next = h.Child(root, parent, side) {
			other, err := c.show(next)
			var less uint64
			if err == nil {
				less, err = c.Invoke(c.Arg(2), c.Arg(1), other)
			}
			if err != nil {
				return parent, side, err
			}
			if parent, side = next, heap.Right; less != 0 {
				side = heap.Left
			}
		}
		return parent, side, nil
	})
}

func rbtreeRemove(c call, root []byte) (uint64, error) { return unlink(c, root, c.node(1)) }
func rbtreeRoot(c call, root []byte) (uint64, error)   { return c.show(c.system().Heap.Root(root)) }

func descends(side heap.Side) func(call, []byte) (uint64, error) {
	return func(c call, root []byte) (uint64, error) { return c.show(c.system().Heap.Child(root, c.node(1), side)) }
}
