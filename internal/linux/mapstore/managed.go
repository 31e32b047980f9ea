package mapstore

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Field is a part of a value that Linux manages itself. Copies of the value leave it out.
type Field struct {
	Kind         FieldKind
	Offset, Size int
}

// A FieldKind is what a Field is.
type FieldKind uint8

// The kinds.
const (
	SpinLock FieldKind = iota + 1
	KernelPointer
	Timer
	WorkQueue
	Container // the head of a list, or the root of a tree
	Inert     // one whose bytes stay zero here
)

var fieldKinds = map[string]FieldKind{
	"bpf_spin_lock": SpinLock, "bpf_timer": Timer, "bpf_wq": WorkQueue, "bpf_list_head": Container, "bpf_rb_root": Container,
	"bpf_res_spin_lock": Inert, "bpf_task_work": Inert, "bpf_list_node": Inert, "bpf_rb_node": Inert, "bpf_refcount": Inert,
}

// TokenSize is how many bytes a Field starts with that stand for what it holds, unless it is a lock or inert.
const TokenSize = 8

// FieldsOf returns those of a value of some size, in order. They do not overlap.
func FieldsOf(t btf.Type, size int) (fields []Field) {
	// Linux allows 11 fields, and damaged BTF can nest without end.
	const maxFields, maxDepth = 64, 32
	steps, end := 1<<14, 0
	add := func(kind FieldKind, offset, n int) {
		fits := n >= TokenSize && offset%TokenSize == 0 || (kind == SpinLock || kind == Inert) && n >= LockSize && offset%LockSize == 0
		if fits && offset >= end && n <= size-offset && len(fields) < maxFields {
			fields, end = append(fields, Field{kind, offset, n}), offset+n
		}
	}
	var walk func(t btf.Type, offset, depth int)
	walk = func(t btf.Type, offset, depth int) {
		if steps--; steps < 0 || depth > maxDepth || offset < 0 || offset >= size {
			return
		}
		switch t := btf.UnderlyingType(t).(type) {
		case *btf.Struct:
			if kind := fieldKinds[t.Name]; kind != 0 {
				add(kind, offset, int(t.Size))
				return
			}
			for _, m := range t.Members {
				walk(m.Type, offset+int(m.Offset.Bytes()), depth+1)
			}
		case *btf.Array:
			each, _ := btf.Sizeof(t.Type)
			// If the first element has none, nor have the others.
			for i, before := 0, len(fields); i < int(min(t.Nelems, maxFields)) && (i == 0 || len(fields) > before); i++ {
				walk(t.Type, offset+i*each, depth+1)
			}
		case *btf.Pointer:
			if tag, ok := t.Target.(*btf.TypeTag); ok && strings.Contains(tag.Value, "kptr") {
				add(KernelPointer, offset, TokenSize)
			}
		}
	}
	walk(t, 0, 0)
	return fields
}

// A Manager frees what the fields of a value hold, and leaves them zero. It may be called with a map locked.
type Manager interface {
	Release(value []byte, fields []Field)
}

// managed is the fields of a map's values, if there are any besides the lock.
type managed struct {
	fields []Field
	by     Manager
}

// Fields returns those of a value, apart from its lock.
func (s *Shape) Fields() []Field {
	if s.managed == nil {
		return nil
	}
	return s.managed.fields
}

func (s *Shape) findFields(value btf.Type) {
	fields := slices.DeleteFunc(FieldsOf(value, s.ValueSize), func(f Field) bool {
		if f.Kind == SpinLock && !s.Has(abi.PerCPU) {
			s.LockOffset = f.Offset
		}
		return f.Kind == SpinLock
	})
	if len(fields) > 0 {
		s.managed = &managed{fields: fields}
	}
}

// release frees what the fields hold, in some values of an entry.
func (s *Shape) release(values []byte) {
	for ; s.managed != nil && len(values) >= s.ValueSize; values = values[min(s.Stride, len(values)):] {
		s.managed.by.Release(values[:s.ValueSize], s.managed.fields)
	}
}

// blank zeroes the fields in a copy of some values.
func (s *Shape) blank(values []byte) {
	for ; s.managed != nil && len(values) >= s.ValueSize; values = values[min(s.Stride, len(values)):] {
		for _, f := range s.managed.fields {
			clear(values[f.Offset:][:f.Size])
		}
	}
}

// EntryAt returns the key and the value of the entry that holds some memory, and where in the value that is.
func (m *Map) EntryAt(memory []byte) (key, value []byte, offset int, ok bool) {
	at, key := sandbox.HostAddress(memory), make([]byte, 8*m.keyWords())
	switch {
	case m.dense != nil:
		m.Order.Binary().PutUint32(key, uint32((at-sandbox.HostAddress(m.Array.Dense))/uintptr(m.Stride)))
	case m.hashed == nil || !m.hashed.keyAt(at, key):
		return nil, nil, 0, false
	}
	key = key[:m.KeySize]
	value, _ = m.Table.Lookup(key, 0)
	distance := at - sandbox.HostAddress(value)
	return key, value, int(distance), distance < uintptr(len(value))
}

// keyAt copies out the key that was last in the entry at a host address.
func (h *Hash) keyAt(at uintptr, key []byte) bool {
	h.lock.Lock()
	defer h.lock.Unlock()
	each := uintptr(h.valuesOffset() + h.EntrySize())
	for _, slab := range h.slabs {
		if offset := at - sandbox.HostAddress(slab); offset < uintptr(len(slab)) {
			words := h.keyOf(entryAt(slab[offset-offset%each:]))
			for i := range words {
				binary.LittleEndian.PutUint64(key[8*i:], words[i].Load())
			}
			return true
		}
	}
	return false
}
