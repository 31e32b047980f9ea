package sandbox

import (
	"fmt"
	"slices"
)

const (
	// MaxLoans is how many pieces of memory helpers may lend in one run.
	MaxLoans = 1 << 20
	// FewLoans is how many are found faster by a scan than by a map. There is always room for them.
	FewLoans = 16
	// MarkShift picks the bit that marks a loan: its host address times Mixer, shifted so far down.
	// Memory whose mark is not in State's Lent has not been lent, and needs no scan.
	MarkShift = 64 - 6
)

// A loan identifies memory that a helper has lent.
type loan struct {
	host               uintptr
	readable, writable uint64
}

func (r *Region) loan() loan { return loan{uintptr(r.Host), r.Readable, r.Writable} }

// Lend maps data until the run ends, and returns its address. The same data
// gets the same address, so a guest can compare pointers.
func (m *Machine) Lend(name string, data []byte, readOnly bool) (uint64, error) {
	lent := m.Lent
	m.Lent |= 1 << (uint64(HostAddress(data)) * Mixer >> MarkShift)
	if slot := len(m.regions); m.Lent != lent && slot < m.firstLoan+FewLoans && uint(len(data)-1) < MaxRegionSize {
		m.regions = m.regions[:slot+1]
		region := &m.regions[slot]
		region.set(data, readOnly)
		region.Name, m.TableLen = name, uint64(slot+1)
		return Slot(slot).Start(), nil
	}
	if uint64(len(data)) > MaxRegionSize {
		return 0, CheckSize(name, data)
	}
	if data == nil {
		data = []byte{} // a nil Host marks a loan as released
	}
	wanted := loan{HostAddress(data), uint64(len(data)), uint64(len(data))}
	if readOnly {
		wanted.writable = 0
	}
	first, slot := m.firstLoan, len(m.regions)
	for i := first; i < min(slot, first+FewLoans); i++ {
		if m.regions[i].loan() == wanted {
			return Slot(i).Start(), nil
		}
	}
	if slot >= first+FewLoans {
		if earlier, ok := m.loans[wanted]; ok {
			return earlier.Start(), nil
		}
		if slot-first == MaxLoans {
			return 0, fmt.Errorf("one run can be lent at most %d pieces of memory", MaxLoans)
		}
		if m.loans == nil {
			m.loans = make(map[loan]Slot)
		}
		m.loans[wanted] = Slot(slot)
	}
	m.regions = slices.Grow(m.regions, 1)[:slot+1]
	m.regions[slot].set(data, readOnly)
	m.regions[slot].Name = name
	m.publishRegions()
	return Slot(slot).Start(), nil
}

// Release ends the loan that starts at address, and reports whether there was one.
func (m *Machine) Release(address uint64) bool {
	slot, offset := split(address)
	if offset != 0 || slot < uint64(m.firstLoan) || slot >= uint64(len(m.regions)) || m.regions[slot].Host == nil {
		return false
	}
	delete(m.loans, m.regions[slot].loan())
	m.regions[slot].set(nil, true)
	return true
}

// AdoptLoans takes note of those that generated code has added to the region table.
func (m *Machine) AdoptLoans() { m.regions = m.regions[:m.TableLen] }

func (m *Machine) recallLoans() {
	m.AdoptLoans()
	first := m.firstLoan
	if len(m.regions) > first+FewLoans {
		clear(m.loans)
	}
	for i := first; i < len(m.regions); i++ {
		// Generated code writes with no barrier, so it must find no pointer here to overwrite.
		m.regions[i].Host, m.regions[i].Name = nil, ""
	}
	m.regions, m.TableLen, m.Lent = m.regions[:first], uint64(first), 0
	if len(m.maps) > 0 {
		clear(m.maps)
		m.maps = m.maps[:0]
	}
}

// Map returns the host's map that a handle stands for.
func (m *Machine) Map(handle uint64) (any, error) {
	index, ok := MapHandle.Index(handle)
	switch static := m.Layout.Maps; {
	case ok && index < len(static):
		return static[index].Host, nil
	case ok && index-len(static) < len(m.maps):
		return m.maps[index-len(static)], nil
	}
	return nil, &Violation{Kind: BadCall, Address: handle, Message: fmt.Sprintf("%#x is not a map", handle)}
}

// AddMap returns a handle for a host's map, which must be comparable. It lasts until the run ends.
func (m *Machine) AddMap(host any) (uint64, error) {
	// The searches are the guest's doing, so the guest pays for them.
	const staticsPerInstruction = 8
	static := m.Layout.Maps
	if index := slices.IndexFunc(static, func(s Map) bool { return s.Host == host }); index >= 0 {
		return MapHandle.Handle(index), m.Charge(uint64(index / staticsPerInstruction))
	}
	index := slices.Index(m.maps, host)
	if index < 0 {
		index, m.maps = len(m.maps), append(m.maps, host)
	}
	return MapHandle.Handle(len(static) + index), m.Charge(uint64(len(static)/staticsPerInstruction + index))
}
