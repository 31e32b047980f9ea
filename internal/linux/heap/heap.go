// Package heap holds what programs keep in the fields of values that Linux manages: the objects
// that they allocate, their lists and trees, and their timers.
//
// Such a field holds only a token. A program can overwrite or copy one, so a token
// is never more than a key to look up, and no mistake of a program's reaches past the Heap.
package heap

import (
	"encoding/binary"
	"sync"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	// Tokens are addresses in the kernel, this far apart, so that a program can read through one.
	tokenShift = 16
	// overhead is what anything costs of the Limit, besides its bytes.
	overhead = 256
)

// A Heap is safe for concurrent use.
type Heap struct {
	order binary.ByteOrder
	limit *mapstore.Limit

	lock    sync.Mutex
	last    uint64
	things  map[uint64]any // by token: each an *Object, a *container or a *Timer
	byHost  map[uintptr]*Object
	pending schedule
	started uint64 // how many timers have ever been
}

// New returns an empty Heap, whose memory counts against a limit.
func New(order isa.ByteOrder, limit *mapstore.Limit) *Heap {
	return &Heap{order: order.Binary(), limit: limit}
}

// An Object is what bpf_obj_new gives, or bpf_percpu_obj_new.
type Object struct {
	// Address stands for it from run to run.
	Address uint64
	// Data has a value for each CPU if PerCPU is set, Size bytes apart.
	Data   []byte
	Size   int
	PerCPU bool

	fields     []mapstore.Field
	references int
	nodes      map[int]*node // those that are in a container, by offset
}

// register returns a new token for a thing of some size, or 0 if there is no room.
func (h *Heap) register(thing any, size int) (token uint64) {
	if !h.limit.Take(overhead + int64(size)) {
		return 0
	}
	if h.things == nil {
		h.things, h.byHost = map[uint64]any{}, map[uintptr]*Object{}
	}
	for token == 0 || h.things[token] != nil {
		h.last++
		token = memory.Heap + h.last<<tokenShift%memory.AreaSize
	}
	h.things[token] = thing
	return token
}

func (h *Heap) forget(token uint64, size int) {
	delete(h.things, token)
	h.limit.Give(overhead + int64(size))
}

// Allocate returns zeros with one reference, or nil if there is no room. copies is 0 unless it is per CPU.
func (h *Heap) Allocate(size, copies int, fields []mapstore.Field) *Object {
	h.lock.Lock()
	defer h.lock.Unlock()
	o := &Object{Size: max(size+7, 8) &^ 7, PerCPU: copies > 0, fields: fields, references: 1}
	if o.Address = h.register(o, o.Size*max(copies, 1)); o.Address == 0 {
		return nil
	}
	o.Data = sandbox.Aligned(o.Size * max(copies, 1))
	h.byHost[sandbox.HostAddress(o.Data)] = o
	return o
}

// At returns the object that an address in the kernel lies in or after, or nil.
func (h *Heap) At(address uint64) *Object {
	h.lock.Lock()
	defer h.lock.Unlock()
	o, _ := h.things[address&^(1<<tokenShift-1)].(*Object)
	return o
}

// StartingWith returns the object whose first byte is that of some memory, or nil.
func (h *Heap) StartingWith(data []byte) *Object {
	h.lock.Lock()
	defer h.lock.Unlock()
	return h.byHost[sandbox.HostAddress(data)]
}

// Acquire adds a reference, unless the object has been freed.
func (h *Heap) Acquire(o *Object) bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	if o.references > 0 {
		o.references++
	}
	return o.references > 0
}

// Drop gives up a reference. With the last go the object and all that it holds.
func (h *Heap) Drop(o *Object) {
	h.lock.Lock()
	defer h.lock.Unlock()
	h.drop([]*Object{o})
}

// Release implements mapstore.Manager.
func (h *Heap) Release(value []byte, fields []mapstore.Field) {
	h.lock.Lock()
	defer h.lock.Unlock()
	h.drop(h.empty(nil, value, fields))
}

// drop works through a list, since a program chooses how deep its objects nest.
func (h *Heap) drop(objects []*Object) {
	for len(objects) > 0 {
		o := objects[len(objects)-1]
		objects = objects[:len(objects)-1]
		if o.references--; o.references != 0 {
			continue
		}
		delete(h.byHost, sandbox.HostAddress(o.Data))
		h.forget(o.Address, len(o.Data))
		for start := 0; start < len(o.Data); start += o.Size {
			objects = h.empty(objects, o.Data[start:], o.fields)
		}
	}
}

// empty zeroes some fields, and appends the objects that they held references to.
func (h *Heap) empty(held []*Object, value []byte, fields []mapstore.Field) []*Object {
	for _, f := range fields {
		if f.Kind == mapstore.SpinLock || f.Kind == mapstore.Inert {
			continue
		}
		field := value[f.Offset:][:mapstore.TokenSize]
		if o, ok := h.things[h.order.Uint64(field)].(*Object); ok && f.Kind == mapstore.KernelPointer {
			held = append(held, o)
		} else if c := h.containerIn(field); c != nil {
			held = c.empty(held)
			h.forget(c.token, 0)
		} else if t := h.timerIn(field); t != nil {
			h.stop(t)
			h.forget(t.token, 0)
		}
		clear(field)
	}
	return held
}
