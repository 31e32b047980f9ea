package mapstore

import (
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// Slots is a map that refers to things: programs, maps, devices, CPUs or sockets.
// Unlike an array's entries, its slots can be empty.
type Slots struct{ *Hash }

func newSlots(shape Shape) *Slots {
	const maxDirect = 1024
	s := &Slots{newHash(shape)}
	if s.HoldsObjects() && s.Has(abi.Indexed) && s.Order == isa.LittleEndian && s.MaxEntries <= maxDirect && s.limit.takeBelow(8*int64(s.MaxEntries), s.limit.max/2) {
		s.direct = make([]atomic.Pointer[Object], s.MaxEntries)
	}
	return s
}

// An Object is the program or the map in a slot. Each of those has just one.
type Object struct{ Value any }

// HoldsObjects reports whether the map is of programs or of maps.
func (s *Shape) HoldsObjects() bool { return s.Has(abi.HoldsPrograms | abi.HoldsMaps) }

func (s *Slots) outOfRange(key []byte) bool {
	return s.Has(abi.Indexed) && s.index(key) >= s.MaxEntries
}

// Update implements Table.
func (s *Slots) Update(key, value []byte, _ int, flags uint64) abi.Errno {
	return s.set(key, value, flags, nil)
}

// SetObject is Update for a slot that holds a program or a map.
func (s *Slots) SetObject(key []byte, object *Object, flags uint64) abi.Errno {
	return s.set(key, nil, flags, object)
}

func (s *Slots) set(key, value []byte, flags uint64, object *Object) abi.Errno {
	switch {
	case flags > Exist, flags != Any && s.Has(abi.HoldsFiles):
		return abi.EINVAL
	case s.outOfRange(key):
		return abi.E2BIG
	}
	switch s.Type {
	case ebpf.DevMap, ebpf.CPUMap:
		if flags == NoExist {
			return abi.EEXIST
		}
		if flags = Any; s.index(value) == 0 { // no interface, or a queue of no length
			return s.Delete(key)
		}
	case ebpf.DevMapHash:
		if s.index(value) == 0 {
			return abi.EINVAL
		}
		flags &^= Exist
	}
	return s.put(key, value, AllCPUs, flags, object)
}

// Object returns the Value of what SetObject put in a slot, or nil.
func (s *Slots) Object(key []byte) any {
	if _, object := s.find(key); object != nil {
		return object.Value
	}
	return nil
}

// Delete implements Table.
func (s *Slots) Delete(key []byte) abi.Errno {
	switch {
	case s.outOfRange(key) && s.Has(abi.HoldsFiles):
		return abi.E2BIG
	case s.outOfRange(key):
		return abi.EINVAL
	case !s.Has(abi.Indexed), s.Has(abi.HoldsFiles):
		return s.Hash.Delete(key)
	}
	// Emptying an empty slot succeeds, unless it is for a socket.
	if s.Hash.Delete(key) != abi.OK && s.Has(abi.HoldsSockets) {
		return abi.EINVAL
	}
	return abi.OK
}
