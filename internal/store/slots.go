package store

import (
	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/errno"
)

// Slots is a map that refers to things: programs, maps, devices, CPUs or sockets.
// Unlike an array's entries, its slots can be empty.
type Slots struct {
	*Hash
	kind    ebpf.MapType
	indexed bool // keys are indexes below MaxEntries
}

// holdsObjects reports whether Linux keeps the map as an array of file descriptors.
func (s *Slots) holdsObjects() bool {
	return s.kind == ebpf.ProgramArray || s.kind == ebpf.ArrayOfMaps || s.kind == ebpf.CGroupArray
}

// Update implements Table.
func (s *Slots) Update(key, value []byte, _ int, flags uint64) errno.Errno {
	return s.set(key, value, flags, nil)
}

// SetObject is Update for a slot that holds a program or a map.
func (s *Slots) SetObject(key []byte, object any, flags uint64) errno.Errno {
	return s.set(key, nil, flags, &object)
}

func (s *Slots) set(key, value []byte, flags uint64, object *any) errno.Errno {
	switch {
	case flags > Exist, flags != Any && s.holdsObjects():
		return errno.EINVAL
	case s.indexed && s.index(key) >= s.MaxEntries:
		return errno.E2BIG
	}
	switch s.kind {
	case ebpf.DevMap, ebpf.CPUMap:
		if flags == NoExist {
			return errno.EEXIST
		}
		if flags = Any; s.index(value) == 0 { // no interface, or a queue of no length
			return s.Delete(key)
		}
	case ebpf.DevMapHash:
		if s.index(value) == 0 {
			return errno.EINVAL
		}
		flags &^= Exist
	}
	return s.put(key, value, AllLanes, flags, object)
}

// Object returns what SetObject put in a slot, or nil.
func (s *Slots) Object(key []byte) any {
	for {
		version := s.version.Load()
		e := s.find(key)
		if e == nil {
			return nil
		}
		if object := e.object.Load(); s.version.Load() == version {
			return *object
		}
	}
}

// Delete implements Table.
func (s *Slots) Delete(key []byte) errno.Errno {
	switch {
	case !s.indexed:
		return s.Hash.Delete(key)
	case s.index(key) < s.MaxEntries && s.holdsObjects():
		return s.Hash.Delete(key)
	case s.holdsObjects():
		return errno.E2BIG
	case s.index(key) >= s.MaxEntries:
		return errno.EINVAL
	}
	_ = s.Hash.Delete(key) // Emptying an empty slot succeeds.
	return errno.OK
}
