package sandbox

import (
	"fmt"
	"slices"
)

// This file has what helpers give a run: dynamic regions, which are the memory that they
// lend, and handles to maps. Generated code adds to both lists by itself while they are short.

const (
	// MaxDynamic is how many pieces of memory helpers may lend in one run.
	MaxDynamic = 1 << 20
	// FewDynamic is how many are found faster by a scan than by a map. There is always room for them.
	FewDynamic = 16
	// FewMaps is how many added maps there is always room for. Scanning those costs the budget nothing.
	FewMaps = 8
)

// A regionKey identifies memory that a helper has lent.
type regionKey struct {
	host               uintptr
	readable, writable uint64
}

func (r *Region) key() regionKey { return regionKey{uintptr(r.Host), r.Readable, r.Writable} }

// Lend maps data until the run ends, and returns its address. The same data
// gets the same address, so a guest can compare pointers.
func (m *Machine) Lend(name string, data []byte, readOnly bool) (uint64, error) {
	if uint64(len(data)) > MaxRegionSize {
		return 0, CheckSize(name, data)
	}
	if data == nil {
		data = []byte{} // a nil Host marks a dynamic region as released
	}
	wanted := regionKey{HostAddress(data), uint64(len(data)), uint64(len(data))}
	if readOnly {
		wanted.writable = 0
	}
	first, slot := m.firstDynamic, len(m.regions)
	for i := first; i < min(slot, first+FewDynamic); i++ {
		if m.regions[i].key() == wanted {
			return Slot(i).Start(), nil
		}
	}
	if slot >= first+FewDynamic {
		if earlier, ok := m.dynamic[wanted]; ok {
			return earlier.Start(), nil
		}
		if slot-first == MaxDynamic {
			return 0, fmt.Errorf("one run can be lent at most %d pieces of memory", MaxDynamic)
		}
		if m.dynamic == nil {
			m.dynamic = make(map[regionKey]Slot)
		}
		m.dynamic[wanted], m.regions = Slot(slot), slices.Grow(m.regions, 1)
	}
	m.regions = m.regions[:slot+1]
	m.regions[slot].set(data, readOnly)
	m.regions[slot].Name = name
	m.publishRegions()
	return Slot(slot).Start(), nil
}

// Release ends the dynamic region that starts at address, and reports whether there was one.
func (m *Machine) Release(address uint64) bool {
	slot, offset := split(address)
	if offset != 0 || slot < uint64(m.firstDynamic) || slot >= uint64(len(m.regions)) || m.regions[slot].Host == nil {
		return false
	}
	delete(m.dynamic, m.regions[slot].key())
	m.regions[slot].set(nil, true)
	return true
}

// Adopt takes note of the dynamic regions and the maps that generated code has added or dropped.
func (m *Machine) Adopt() {
	if m.regions, m.maps = m.regions[:m.TableLen], m.maps[:m.MapsLen]; len(m.maps) > 0 {
		m.holdMaps()
	}
}

// holdMaps keeps the added maps alive where generated code does not write. After a jump that code
// overwrites their list, with no barrier, and may have stored pointers into them by then.
func (m *Machine) holdMaps() {
	if copy(m.held[:], m.maps) > 0 {
		m.holding = true
	}
}

// recall takes back every dynamic region and every added map, and lets go of their memory.
func (m *Machine) recall() {
	m.Adopt()
	if len(m.regions) > m.firstDynamic+FewDynamic {
		clear(m.dynamic)
	}
	for i := m.firstDynamic; i < len(m.regions); i++ {
		m.regions[i].Host = nil
	}
	if m.holding {
		clear(m.maps)
		clear(m.held[:])
		m.holding = false
	}
	m.TableLen, m.MapsLen = uint64(m.firstDynamic), 0
	m.Adopt()
}

// An AddedMap is a map that a helper has given a handle to.
type AddedMap struct {
	Host any
	// Native is what generated code may know of it, or nil.
	Native Pointer
}

// Map returns the host's map that a handle stands for.
func (m *Machine) Map(handle uint64) (any, error) {
	index, ok := MapHandle.Index(handle)
	switch static := m.Layout.Maps; {
	case ok && index < len(static):
		return static[index].Host, nil
	case ok && index-len(static) < len(m.maps):
		return m.maps[index-len(static)].Host, nil
	}
	return nil, &Violation{Kind: BadCall, Address: handle, Message: fmt.Sprintf("%#x is not a map", handle)}
}

// AddMap returns a handle for a map, whose Host must be a pointer. It lasts until the run ends.
func (m *Machine) AddMap(added AddedMap) (uint64, error) {
	static := m.Layout.Maps
	if index := slices.IndexFunc(static, func(s Map) bool { return s.Host == added.Host }); index >= 0 {
		return MapHandle.Handle(index), m.Charge(ScanCost(index))
	}
	index := slices.IndexFunc(m.maps, func(a AddedMap) bool { return a.Host == added.Host })
	if index < 0 {
		index, m.maps = len(m.maps), append(m.maps, added)
		m.publishMaps()
		m.holdMaps()
	}
	return MapHandle.Handle(len(static) + index), m.Charge(ScanCost(len(static)) + uint64(max(index-FewMaps, 0)))
}

// ScanCost is what AddMap charges for passing so many of a module's own maps.
// The search is the guest's doing, so the guest pays for it.
func ScanCost(maps int) uint64 { return uint64(maps / 8) }
