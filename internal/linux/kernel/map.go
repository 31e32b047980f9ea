package kernel

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

// A Map is a map as programs see it.
type Map struct {
	mapstore.Map
	Spec   *ebpf.MapSpec
	System *System
	Limit  *mapstore.Limit

	valueName string // what faults call a value
	readOnly  bool   // whether programs may only read values
	handle    *bpfvm.Map
	opaque    Opaque
	// A map of maps holds object, and generated code that finds it there gives the run added.
	object mapstore.Object
	added  sandbox.AddedMap
}

// An Opaque is a Map with nothing exported. The public package defines its Map as this type.
type Opaque struct{ m *Map }

// Hide returns m as users see it, the same each time.
func (m *Map) Hide() *Opaque { return &m.opaque }

// Reveal is the inverse of Hide.
func (o *Opaque) Reveal() *Map { return o.m }

// NewMap returns an empty map.
func NewMap(definition *ebpf.MapSpec, system *System, limit *mapstore.Limit) (*Map, error) {
	spec := mapstore.Complete(definition, system.CPUs)
	contents, err := mapstore.New(spec, system.CPUs, system.Order, limit, system.Heap)
	if err != nil {
		return nil, err
	}
	m := &Map{
		Map: *contents, Spec: spec, System: system, Limit: limit, valueName: spec.Name + " value",
		readOnly: spec.Flags&abi.ReadOnlyProg != 0 || contents.Slots != nil,
	}
	m.handle, m.opaque.m, m.object.Value = m.Bind(spec.Name), m, m
	m.added = sandbox.AddedMap{Host: m.handle, Native: m.NativeMap()}
	return m, nil
}

// isDense reports whether the map is an array that programs see as one region.
func (m *Map) isDense() bool { return m.Array != nil && m.Array.Dense != nil }

// Bind returns the map as an object that calls it name is to be given it.
func (m *Map) Bind(name string) *bpfvm.Map {
	bound := &bpfvm.Map{Name: name, ReadOnly: m.readOnly, Host: m}
	if m.isDense() {
		bound.Values, bound.Entries, bound.Stride = m.Array.Dense, int(m.MaxEntries), m.Stride
	}
	if m.Hash != nil && m.KeySize <= freeKeySize {
		bound.Find, bound.KeySize = m.Hash.Find, m.KeySize
	} else if m.Trie != nil && m.KeySize <= freeKeySize {
		bound.Find, bound.KeySize = m.Trie.Find, m.KeySize
	}
	return bound
}

// NativeMap implements sandbox.NativeMap.
func (m *Map) NativeMap() sandbox.Pointer { return sandbox.Pointer(m) }

// Object returns m as a map of maps holds it.
func (m *Map) Object() *mapstore.Object { return &m.object }

// MapArg returns the map that an argument stands for.
func MapArg(call *bpfvm.Call, arg int) (*Map, error) {
	bound, err := call.Map(call.Arg(arg))
	if err != nil {
		return nil, err
	}
	m, ok := bound.Host.(*Map)
	if !ok || m.Unsized {
		return nil, m.unusable()
	}
	return m, nil
}

func (m *Map) unusable() error {
	if m == nil {
		return errors.New("the map is not one of Linux's")
	}
	return fmt.Errorf("map %s: %w", m.Spec.Name, mapstore.ErrUnsized)
}

func (m *Map) unsuitable() error {
	return fmt.Errorf("a program cannot do this to %s, a map of type %s", m.Spec.Name, abi.MapName(m.Spec.Type))
}

// mayChange refuses what Linux's verifier would.
func (m *Map) mayChange() error {
	if m.Slots != nil && !m.Has(abi.HoldsSockets) {
		return m.unsuitable()
	}
	if m.Spec.Flags&abi.ReadOnlyProg != 0 {
		return fmt.Errorf("%s has BPF_F_RDONLY_PROG, so programs cannot change it", m.Spec.Name)
	}
	return nil
}

// freeKeySize is the size of the longest key that a helper's own cost covers.
const freeKeySize = 32

func keyCost(s *mapstore.Shape) uint64 {
	switch {
	case s.Type == ebpf.LPMTrie:
		return 8 * uint64(s.KeySize) // a node for each bit, at worst
	case s.KeySize > freeKeySize:
		return uint64(s.KeySize / 8)
	}
	return 0
}

// mapLookupElem sees only what the runtime cannot find through Bind's description.
func mapLookupElem(c call, key []byte) (uint64, error) { return lookUp(c, key, c.run.setup.CPU) }

func mapLookupPercpuElem(c call, key []byte) (uint64, error) {
	if cpu := uint32(c.Arg(2)); cpu < uint32(c.m.CPUs) {
		return lookUp(c, key, int(cpu))
	}
	return 0, nil
}

func lookUp(c call, key []byte, cpu int) (uint64, error) {
	m := c.m
	switch {
	case m.Has(abi.HoldsMaps):
		if inner, ok := m.Slots.Object(key).(*Map); ok {
			return c.MapHandle(inner.handle)
		}
		return 0, nil
	case m.Has(abi.HoldsSockets):
		return socketIn(c, key)
	case m.Has(abi.HoldsPrograms):
		return 0, m.unsuitable()
	}
	value, e := m.Table.Lookup(key, cpu)
	return m.lendIfFound(c, value, e)
}

func (m *Map) lendIfFound(c call, value []byte, e abi.Errno) (uint64, error) {
	if e != abi.OK {
		_, err := outcome(e)
		return 0, err
	}
	if m.readOnly {
		return c.LendReadOnly(m.valueName, value)
	}
	return c.Lend(m.valueName, value)
}

func mapUpdateElem(c call, key []byte) (uint64, error) {
	m := c.m
	if err := m.mayChange(); err != nil {
		return 0, err
	}
	if m.Has(abi.HoldsSockets) && (isSocket(c.Arg(2)) || c.Arg(2) == 0 || c.run.outside(c.Arg(2)) != nil) {
		return updateSocketMap(c, key)
	}
	value, err := c.Readable(c.Arg(2), uint64(m.ValueSize))
	if err != nil {
		return 0, err
	}
	if err := c.charge(m.EntrySize()); err != nil {
		return 0, err
	}
	r, flags := c.run, c.Arg(3)
	if flags&mapstore.Locked == 0 {
		return outcome(m.Table.Update(key, value, r.setup.CPU, flags))
	}
	if r.lock != nil {
		return 0, errHoldsLock
	}
	e, err := m.UpdateLocked(key, value, flags, programBackoff(c))
	if err != nil {
		return 0, err
	}
	return outcome(e)
}

func mapDeleteElem(c call, key []byte) (uint64, error) {
	if err := c.m.mayChange(); err != nil {
		return 0, err
	}
	return outcome(c.m.Table.Delete(key))
}

// Push adds a value to a queue, a stack or a Bloom filter.
func (m *Map) Push(value []byte, flags uint64) abi.Errno {
	switch {
	case m.Queue != nil:
		return m.Queue.Push(value, flags)
	case flags != mapstore.Any:
		return abi.EINVAL
	}
	_, e := m.Set.Ensure(value, nil, 0)
	return e
}

func mapPushElem(c call) (uint64, error) {
	value, err := c.readable(1, uint64(c.m.ValueSize))
	if err = errors.Join(err, c.m.mayChange()); err != nil {
		return 0, err
	}
	return outcome(c.m.Push(value, c.Arg(2)))
}

func mapPopElem(c call) (uint64, error) {
	out, err := c.writable(1, uint64(c.m.ValueSize))
	if err = errors.Join(err, c.m.mayChange()); err != nil {
		return 0, err
	}
	return outcome(c.m.Queue.Next(out, true))
}

func mapPeekElem(c call) (uint64, error) {
	if c.m.Set != nil {
		value, err := c.readable(1, uint64(c.m.ValueSize))
		if err != nil {
			return 0, err
		}
		return outcome(c.m.Set.Read(value, nil))
	}
	out, err := c.writable(1, uint64(c.m.ValueSize))
	if err != nil {
		return 0, err
	}
	return outcome(c.m.Queue.Next(out, false))
}
