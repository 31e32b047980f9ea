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
	// nodeCost is that of a place in a container. An object can have one at each of its bytes.
	nodeCost = 128
)

// A Heap is safe for concurrent use.
type Heap struct {
	order binary.ByteOrder
	limit *mapstore.Limit

	lock    sync.Mutex
	last    uint64
	things  map[uint64]any // by token: each an *Object, a *container or a *Timer
	byHost  map[uintptr]*Object
	nodes   map[Node]*node // those that are in a container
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

	fields []mapstore.Field
	// references counts those of runs, of containers and of kptrs, and stored the last alone.
	// A kptr can be copied, so no more are taken out of kptrs than were put in.
	references, stored int
	pins               int
}

// register returns a new token for a thing of some size, or 0 if there is no room.
func (h *Heap) register(thing any, size int) (token uint64) {
	if !h.limit.Take(overhead + int64(size)) {
		return 0
	}
	if h.things == nil {
		h.things, h.byHost, h.nodes = map[uint64]any{}, map[uintptr]*Object{}, map[Node]*node{}
	}
	for token == 0 || h.things[token] != nil {
		h.last++
		token = memory.Heap + h.last<<tokenShift%memory.AreaSize
	}
	h.things[token] = thing
	return token
}

// forget undoes register for a thing of no size.
func (h *Heap) forget(token uint64) {
	delete(h.things, token)
	h.limit.Give(overhead)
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

// Pin keeps an object's memory counted until Unpin, even if it is freed: a run that has been
// lent that memory keeps it from the collector. It reports false if the object is already freed.
func (h *Heap) Pin(o *Object) bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	if o.references > 0 {
		o.pins++
	}
	return o.references > 0
}

// Unpin undoes Pin.
func (h *Heap) Unpin(o *Object) {
	h.lock.Lock()
	defer h.lock.Unlock()
	o.pins--
	h.reclaim(o)
}

func (h *Heap) reclaim(o *Object) {
	if o.references == 0 && o.pins == 0 {
		h.limit.Give(overhead + int64(len(o.Data)))
	}
}

// Exchange has swap replace a kptr, which takes over the caller's reference to given, unless
// that is nil. It returns the old pointer, and the object if the kptr held a reference to one.
func (h *Heap) Exchange(given *Object, swap func() (uint64, error)) (old uint64, taken *Object, err error) {
	h.lock.Lock()
	defer h.lock.Unlock()
	if old, err = swap(); err != nil {
		return 0, nil, err
	}
	if taken = h.unstore(old); given != nil {
		given.stored++
	}
	return old, taken, nil
}

// unstore returns the object that a kptr held a reference to, or nil.
func (h *Heap) unstore(pointer uint64) *Object {
	o, ok := h.things[pointer].(*Object)
	if !ok || o.stored == 0 {
		return nil
	}
	o.stored--
	return o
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
		delete(h.things, o.Address)
		h.reclaim(o)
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
		if c := h.containerIn(field); c != nil {
			for c.root != nil {
				held = append(held, h.take(c.root).Object)
			}
			h.forget(c.token)
		} else if t := h.timerIn(field); t != nil {
			h.stop(t)
			h.forget(t.token)
		} else if o := h.unstore(h.order.Uint64(field)); o != nil {
			held = append(held, o)
		}
		clear(field)
	}
	return held
}
