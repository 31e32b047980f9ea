package mapstore

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/bits"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// Linux's limits on sizes.
const (
	maxEntrySize   = 4 << 20 // what it can allocate in one piece
	maxPerCPUValue = 32 << 10
	pageSize       = 4096
)

// maxArrayValue is our own limit, as reading a value copies it.
const maxArrayValue = 64 << 20

// perfCapacity is how many bytes of events a perf event array holds until they are read.
const perfCapacity = 4 << 20

// A Map has the one of Table, Queue, Set and Stream that suits its type, or none
// if we do not model that type.
type Map struct {
	Shape
	// Unsized is set if the object leaves one of its sizes to its loader, which has not
	// given it. Such a map has no contents, and using it is ErrUnsized.
	Unsized bool

	Table Table
	// Hash, Trie, Array and Slots are the Table again, if it is one of them.
	Hash  *Hash
	Trie  *Trie
	Array *Array
	Slots *Slots

	Queue  *Queue
	Set    *Hash // a Bloom filter's values, as keys
	Stream *Stream

	// These are for generated code: the Shape's signature, and where the values of the Table are.
	signed [2]uint64
	hashed *Hash
	dense  *byte
}

// ErrUnsized is the error of a map that has not been given a size.
var ErrUnsized = errors.New(`its max_entries is 0, or the size of its key or value is: give that in linux.Options.MapSpecs, or "map_specs" in the setup file`)

// Complete returns a definition as a loader would hand it on, without its contents.
func Complete(spec *ebpf.MapSpec, cpus int) *ebpf.MapSpec {
	own := *spec
	own.Contents = nil
	switch kind := abi.Map(own.Type); {
	// The value type of a map of events describes the events.
	case kind.Storage == abi.PerfEvents:
		own.KeySize, own.ValueSize, own.MaxEntries = 4, 4, cmp.Or(own.MaxEntries, uint32(cpus))
	case kind.Has(abi.Paged):
		own.ValueSize = 0
	case kind.Has(abi.HoldsMaps):
		own.ValueSize = cmp.Or(own.ValueSize, 4)
	case kind.Storage == abi.Local:
		own.Key, own.KeySize = nil, 8 // the owner's address or ID, as we have no file descriptors
	}
	return &own
}

// New returns an empty map of a Complete definition, or says why Linux would refuse that.
func New(spec *ebpf.MapSpec, cpus int, order isa.ByteOrder, limit *Limit, manager Manager) (*Map, error) {
	if err := Check(spec); errors.Is(err, ErrUnsized) {
		return &Map{Shape: Shape{Order: order}, Unsized: true}, nil
	} else if err != nil {
		return nil, err
	}
	m := &Map{Shape: ShapeOf(spec, cpus, order)}
	if m.limit, m.signed = limit, m.signature(); m.managed != nil {
		m.managed.by = manager
	}
	switch m.storage() {
	case abi.Slots:
		m.Slots = newSlots(m.Shape)
		m.Table, m.hashed = m.Slots, m.Slots.Hash
	case abi.Array:
		m.Array = newArray(m.Shape)
		if m.Table, m.hashed = m.Array, m.Array.sparse; m.hashed == nil {
			m.dense = &m.Array.Dense[0]
		}
	case abi.Local:
		m.MaxEntries = math.MaxUint32
		fallthrough
	case abi.Hash:
		m.Hash = newHash(m.Shape)
		m.Table, m.hashed = m.Hash, m.Hash
	case abi.Trie:
		m.Trie = &Trie{Shape: m.Shape}
		m.Table = m.Trie
	case abi.Queue:
		m.Queue = &Queue{Shape: m.Shape, isStack: spec.Type == ebpf.Stack}
	case abi.Bloom:
		m.Set = newHash(Shape{KeySize: m.ValueSize, CPUs: 1, MaxEntries: math.MaxUint32, LockOffset: -1, limit: limit})
	case abi.Ring, abi.UserRing:
		m.Stream = &Stream{capacity: uint64(spec.MaxEntries), limit: limit}
	case abi.PerfEvents:
		m.Stream = &Stream{capacity: perfCapacity, limit: limit}
	}
	return m, nil
}

// ShapeOf returns the layout of a Complete definition's entries.
func ShapeOf(spec *ebpf.MapSpec, cpus int, order isa.ByteOrder) Shape {
	s := Shape{
		Type: spec.Type, KeySize: int(spec.KeySize), ValueSize: int(spec.ValueSize), CPUs: 1, Stride: roundUp8(int(spec.ValueSize)),
		MaxEntries: spec.MaxEntries, LockOffset: -1, Order: order,
	}
	if s.Has(abi.PerCPU) {
		s.CPUs = cpus
	}
	if s.storage() != abi.Slots && s.storage() != abi.Trie && s.KeySize != 0 {
		s.findFields(spec.Value)
	}
	return s
}

// Check says why Linux would refuse a definition, if it would.
func Check(spec *ebpf.MapSpec) error {
	kind, key, value, entries := abi.Map(spec.Type), spec.KeySize, spec.ValueSize, spec.MaxEntries
	switch lazy := spec.Flags&abi.NoPrealloc != 0; {
	case !abi.IsMapType(spec.Type):
		return fmt.Errorf("%d is not a type of map", uint32(spec.Type))
	case kind.Has(abi.Paged) && entries != 0 && (entries < pageSize || bits.OnesCount32(entries) != 1):
		return fmt.Errorf("a ring buffer's max_entries must be a power of two and at least %d, not %d", pageSize, entries)
	case key == 0 && !kind.Key.Allow(key), value == 0 && !kind.Value.Allow(value):
		return ErrUnsized
	case !kind.Key.Allow(key):
		return fmt.Errorf("the key of a map of type %s must have %s bytes, not %d", kind.Name, kind.Key, key)
	case !kind.Value.Allow(value):
		return fmt.Errorf("the value of a map of type %s must have %s bytes, not %d", kind.Name, kind.Value, value)
	case entries == 0 && kind.Storage != abi.Local:
		return ErrUnsized
	case kind.Has(abi.PerCPU) && value > maxPerCPUValue:
		return fmt.Errorf("a per-CPU value can have at most %d bytes, not %d", maxPerCPUValue, value)
	case uint64(key)+uint64(value) > maxEntrySize && (spec.Type != ebpf.Array || value > maxArrayValue):
		return fmt.Errorf("an entry of %d bytes is too large", uint64(key)+uint64(value))
	case kind.Storage == abi.Trie && !lazy:
		return errors.New("an LPM trie needs the flag BPF_F_NO_PREALLOC")
	case kind.Has(abi.Preallocated) && lazy:
		return fmt.Errorf("a map of type %s cannot have the flag BPF_F_NO_PREALLOC", kind.Name)
	case spec.Flags&abi.ReadOnlyProg != 0 && spec.Flags&abi.WriteOnlyProg != 0:
		return errors.New("a map cannot have both BPF_F_RDONLY_PROG and BPF_F_WRONLY_PROG")
	}
	return nil
}
