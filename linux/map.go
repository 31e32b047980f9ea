package linux

import (
	"cmp"
	"fmt"
	"reflect"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/isa"
)

// A Map is one of Linux's maps. It is safe for concurrent use, by programs and the host at once.
//
// As with cilium/ebpf, a key or a value is a []byte, an [encoding.BinaryMarshaler],
// or anything of fixed size, and is read into a pointer to one. A number can also be
// given as an int, and a struct as [Fields]. The key of a queue or a stack is nil.
// The value of a per-CPU map is a slice with an element for each CPU; that of a
// program array is a *Program, and of a map of maps a *Map.
//
// Errors match [ebpf.ErrKeyNotExist], [ebpf.ErrKeyExist], and package syscall's
// name for Linux's error number.
type Map kernel.Opaque

// NewMap creates a map for little-endian objects to share through
// [Options.MapReplacements]. Of options, which may be nil, only CPUs and MaxMemory matter.
func NewMap(spec *ebpf.MapSpec, options *Options) (*Map, error) {
	options = cmp.Or(options, &Options{})
	system, limit, err := options.system(isa.LittleEndian)
	if err != nil {
		return nil, err
	}
	return newFilledMap(spec, system, limit)
}

// NewInner creates a map that can be put in this map of maps. It counts against the same memory.
func (m *Map) NewInner() (*Map, error) {
	if m.loaded().Spec.InnerMap == nil {
		return nil, fmt.Errorf("%s has no definition of an inner map", m.Name())
	}
	spec := *m.loaded().Spec.InnerMap
	spec.Name = cmp.Or(spec.Name, m.Name()+".inner")
	return newFilledMap(&spec, m.loaded().System, m.loaded().Limit)
}

func newFilledMap(spec *ebpf.MapSpec, system *kernel.System, limit *mapstore.Limit) (*Map, error) {
	if spec == nil {
		return nil, fmt.Errorf("a map needs a definition: %w", abi.EINVAL)
	}
	m, err := publicMap(kernel.NewMap(spec, system, limit))
	if err == nil && m.loaded().Unsized {
		return nil, mapstore.ErrUnsized
	}
	for i := 0; err == nil && i < len(spec.Contents); i++ {
		err = m.Put(spec.Contents[i].Key, spec.Contents[i].Value)
	}
	if err != nil {
		return nil, err
	}
	return m, nil
}

// publicMap converts the results of a function of the kernel package.
func publicMap(m *kernel.Map, err error) (*Map, error) {
	if err != nil {
		return nil, err
	}
	return (*Map)(m.Hide()), nil
}

func (m *Map) loaded() *kernel.Map { return (*kernel.Opaque)(m).Reveal() }

func holdsMaps(t ebpf.MapType) bool { return abi.Map(t).Has(abi.HoldsMaps) }

// standsFor says why code that was built for spec cannot use m, if it cannot.
func (m *Map) standsFor(spec *ebpf.MapSpec, order isa.ByteOrder) error {
	differs := func(has, want uint32) bool { return want != 0 && has != want }
	if spec != nil {
		spec = mapstore.Complete(spec, 1)
	}
	switch has := m.loaded().Spec; {
	case m.loaded().Order != order:
		return fmt.Errorf("%s is %s-endian, but the object is not: %w", has.Name, m.loaded().Order, abi.EINVAL)
	case spec == nil:
	case has.Type != spec.Type || differs(has.KeySize, spec.KeySize) || differs(has.ValueSize, spec.ValueSize):
		return fmt.Errorf("it needs type %s with keys of %d bytes and values of %d, not type %s with %d and %d: %w",
			abi.MapName(spec.Type), spec.KeySize, spec.ValueSize, abi.MapName(has.Type), has.KeySize, has.ValueSize, abi.EINVAL)
	}
	return nil
}

// Name returns the name that the map was defined with.
func (m *Map) Name() string { return m.loaded().Spec.Name }

// Type returns the map's type.
func (m *Map) Type() ebpf.MapType { return m.loaded().Spec.Type }

// Spec returns a copy of the map's definition, with the types of its keys and values if BTF gives them.
func (m *Map) Spec() *ebpf.MapSpec { return m.loaded().Spec.Copy() }

// failure names the map and the operation in an error, if there is one.
func (m *Map) failure(operation string, err error) error {
	if err == nil || err == abi.OK { //nolint:errorlint // OK is never wrapped.
		return nil
	}
	return fmt.Errorf("%s %s: %w", operation, m.Name(), err)
}

// Put is Update with [ebpf.UpdateAny].
func (m *Map) Put(key, value any) error { return m.Update(key, value, ebpf.UpdateAny) }

// Update sets the value of a key, or adds a value to a queue, a stack, a Bloom filter or a user ring buffer.
func (m *Map) Update(key, value any, flags ebpf.MapUpdateFlags) error {
	return m.failure("update", m.update(key, value, uint64(flags)))
}

func (m *Map) update(key, value any, flags uint64) error {
	if m.Type() == ebpf.UserRingbuf && !m.loaded().Unsized {
		return m.send(value)
	}
	k, err := m.encodeKey(key)
	if err != nil {
		return err
	}
	if m.loaded().HoldsObjects() {
		object, err := m.object(value)
		if err != nil {
			return err
		}
		return m.loaded().Slots.SetObject(k, object, flags)
	}
	v, err := m.encodeValue(value)
	switch {
	case err != nil:
		return fmt.Errorf("the value: %w", err)
	case m.loaded().Table == nil:
		return m.loaded().Push(v, flags)
	case flags&mapstore.Locked == 0, m.loaded().LockOffset < 0:
		return m.loaded().Table.Update(k, v, mapstore.AllCPUs, flags)
	}
	e, err := m.loaded().UpdateLocked(k, v, flags, kernel.HostBackoff())
	return cmp.Or[error](err, e)
}

// send adds a sample to a user ring buffer.
func (m *Map) send(value any) error {
	data, err := marshal.Any(value, m.loaded().Order)
	if err != nil {
		return fmt.Errorf("the value: %w", err)
	}
	return m.loaded().Stream.Write(0, data, nil)
}

// object returns what a program array or a map of maps is to hold for value.
func (m *Map) object(value any) (*mapstore.Object, error) {
	if p, _ := value.(*Program); p != nil && m.Type() == ebpf.ProgramArray {
		if p.loaded.System.Order != m.loaded().Order {
			return nil, fmt.Errorf("%s is %s-endian, but the map is not: %w", p.Name(), p.loaded.System.Order, abi.EINVAL)
		}
		return p.loaded.Object(), nil
	}
	if inner, _ := value.(*Map); inner != nil && holdsMaps(m.Type()) {
		if holdsMaps(inner.Type()) {
			return nil, fmt.Errorf("maps can be nested only one deep: %w", abi.EINVAL)
		}
		return inner.loaded().Object(), inner.standsFor(m.loaded().Spec.InnerMap, m.loaded().Order)
	}
	return nil, fmt.Errorf("a program array holds a *linux.Program and a map of maps a *linux.Map, not this %T", value)
}

// Lookup reads the value of a key, or the next value of a queue or a stack. For a
// Bloom filter, it reports whether valueOut has been added.
func (m *Map) Lookup(key, valueOut any) error { return m.LookupWithFlags(key, valueOut, 0) }

// LookupWithFlags is Lookup, under the value's spin lock if flags has [ebpf.LookupLock].
func (m *Map) LookupWithFlags(key, valueOut any, flags ebpf.MapLookupFlags) error {
	k, err := m.encodeKey(key)
	if err == nil {
		err = m.lookup(k, valueOut, flags)
	}
	return m.failure("look up", err)
}

func (m *Map) lookup(key []byte, out any, flags ebpf.MapLookupFlags) error {
	entry := make([]byte, m.loaded().EntrySize())
	var e abi.Errno
	switch loaded := m.loaded(); {
	case flags == ebpf.LookupLock:
		if err := loaded.ReadLocked(key, entry); err != nil {
			return err
		}
	case flags != 0:
		return abi.EINVAL
	case loaded.HoldsObjects():
		return decodeObject(out, loaded.Slots.Object(key))
	case loaded.Set != nil:
		value, err := m.encodeValue(out)
		if err != nil {
			return err
		}
		return loaded.Set.Read(value, nil)
	case loaded.Queue != nil:
		e = loaded.Queue.Next(entry, false)
	default:
		e = loaded.Table.Read(key, entry)
	}
	if e != abi.OK {
		return e
	}
	return m.decodeValue(out, entry)
}

// LookupAndDelete reads and removes an entry of a hash map, or the next value of a queue or a stack.
func (m *Map) LookupAndDelete(key, valueOut any) error {
	return m.failure("look up and delete in", m.take(key, valueOut))
}

func (m *Map) take(key, out any) error {
	k, err := m.encodeKey(key)
	if err != nil {
		return err
	}
	if m.loaded().Queue == nil && m.loaded().Hash == nil {
		return abi.ENOTSUPP
	}
	// Find out whether out can hold the value while the value is still in the map.
	if err := m.lookup(k, out, 0); err != nil {
		return err
	}
	entry := make([]byte, m.loaded().EntrySize())
	var e abi.Errno
	if m.loaded().Queue != nil {
		e = m.loaded().Queue.Next(entry, true)
	} else {
		e = m.loaded().Hash.Take(k, entry)
	}
	if e != abi.OK {
		return e
	}
	return m.decodeValue(out, entry)
}

// Delete removes an entry.
func (m *Map) Delete(key any) error {
	k, err := m.encodeKey(key)
	switch {
	case err != nil:
	case m.loaded().Set != nil:
		err = abi.EOPNOTSUPP
	case m.loaded().Queue != nil:
		err = abi.EINVAL
	default:
		err = m.loaded().Table.Delete(k)
	}
	return m.failure("delete from", err)
}

// encodeKey also refuses the maps that have no entries at all.
func (m *Map) encodeKey(key any) ([]byte, error) {
	if m.loaded().Unsized {
		return nil, mapstore.ErrUnsized
	}
	if m.loaded().Table == nil && m.loaded().Queue == nil && m.loaded().Set == nil {
		return nil, abi.ENOTSUPP
	}
	data, err := marshal.Typed(key, m.loaded().Spec.Key, m.loaded().KeySize, m.loaded().Order)
	if err != nil {
		return nil, fmt.Errorf("the key: %w", err)
	}
	return data, nil
}

func (m *Map) encodeValue(value any) ([]byte, error) {
	shape := &m.loaded().Shape
	if !m.loaded().Has(abi.PerCPU) {
		return marshal.Typed(value, m.loaded().Spec.Value, shape.ValueSize, shape.Order)
	}
	values := reflect.Indirect(reflect.ValueOf(value))
	if values.Kind() != reflect.Slice || values.Len() > shape.CPUs {
		return nil, fmt.Errorf("it is per CPU, so it needs a slice of up to %d values, not this %T", shape.CPUs, value)
	}
	entry := make([]byte, shape.EntrySize())
	for cpu := range values.Len() {
		data, err := marshal.Typed(values.Index(cpu).Interface(), m.loaded().Spec.Value, shape.ValueSize, shape.Order)
		if err != nil {
			return nil, err
		}
		copy(entry[cpu*shape.Stride:], data)
	}
	return entry, nil
}

func (m *Map) decodeValue(out any, entry []byte) error {
	shape := &m.loaded().Shape
	if !m.loaded().Has(abi.PerCPU) {
		return marshal.Into(out, entry[:shape.ValueSize], shape.Order)
	}
	values := reflect.Indirect(reflect.ValueOf(out))
	if values.Kind() == reflect.Slice && values.CanSet() {
		values.Set(reflect.MakeSlice(values.Type(), shape.CPUs, shape.CPUs))
	}
	if values.Kind() != reflect.Slice || values.Len() != shape.CPUs {
		return fmt.Errorf("it is per CPU, so it needs a pointer to a slice, or a slice of %d values, not this %T", shape.CPUs, out)
	}
	for cpu := range shape.CPUs {
		value := values.Index(cpu)
		if value.Kind() != reflect.Pointer {
			value = value.Addr()
		} else if value.IsNil() {
			value.Set(reflect.New(value.Type().Elem()))
		}
		if err := marshal.Into(value.Interface(), entry[cpu*shape.Stride:][:shape.ValueSize], shape.Order); err != nil {
			return err
		}
	}
	return nil
}

func decodeObject(out, object any) error {
	switch object := object.(type) {
	case nil:
		return abi.ENOENT
	case *kernel.Program:
		if p, _ := out.(**Program); p != nil {
			*p = object.Host.(*Program)
			return nil
		}
	case *kernel.Map:
		if inner, _ := out.(**Map); inner != nil {
			*inner = (*Map)(object.Hide())
			return nil
		}
	}
	return fmt.Errorf("a program array is read into a **linux.Program and a map of maps into a **linux.Map, not this %T", out)
}
