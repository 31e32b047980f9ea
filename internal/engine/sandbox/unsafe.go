package sandbox

import (
	"sync/atomic"
	"unsafe"
)

// This file holds the package's every use of unsafe.

// A Pointer leads generated code to a structure of the host's.
//
// That code stores pointers without the collector's write barrier. This is safe because
// the collector cannot change phase until the code returns to Go, and because each
// pointer that it stores was reachable from the heap at some time since it was entered:
// the barrier on the deletion of that other reference then marks the object.
type Pointer unsafe.Pointer

// Address returns p as generated code holds it.
func Address(p Pointer) uint64 { return uint64(uintptr(p)) }

// A Region is one entry of the table that maps slots to host memory. Generated
// code reads it, so it holds a bare pointer rather than a slice.
type Region struct {
	Host unsafe.Pointer
	// Readable and Writable count the bytes that may be accessed. Neither ever
	// exceeds the length of the slice that Host came from.
	Readable, Writable uint64
	Name               string
}

func (r *Region) set(data []byte, readOnly bool) {
	r.Host = unsafe.Pointer(unsafe.SliceData(data))
	r.Readable, r.Writable = uint64(len(data)), uint64(len(data))
	if readOnly {
		r.Writable = 0
	}
}

func (r *Region) bytes() []byte { return unsafe.Slice((*byte)(r.Host), r.Readable) }

// HostAddress returns where data is, for generated code. Go does not move heap
// memory, so the address holds for as long as something else keeps data alive.
func HostAddress(data []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(data))) }

// TextAddress is HostAddress for a string.
func TextAddress(text string) uintptr { return uintptr(unsafe.Pointer(unsafe.StringData(text))) }

// HostOf returns the host address of the region in a slot.
func (m *Machine) HostOf(slot Slot) uintptr { return uintptr(m.regions[slot].Host) }

// Aligned returns n zero bytes on which 64-bit atomics work.
func Aligned(n int) []byte {
	words := make([]uint64, (n+7)/8)
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), n)
}

// FramesOffset is the distance from a machine's State to its first stack frame.
const FramesOffset = int(unsafe.Sizeof(State{})+63) &^ 63

// ScratchOffset returns the distance from a machine's State to the engine's own memory.
func (l *Layout) ScratchOffset() int { return FramesOffset + l.Depth*FrameSize }

// allocate gives m its State, frames and scratch memory in one block, so that
// generated code reaches them all from one register. State has no pointers, so
// it may live in memory that the collector does not scan.
func (m *Machine) allocate(scratch int) {
	// Padding keeps two machines' hot words out of one cache line.
	const padding = 64
	end := m.Layout.ScratchOffset()
	block := Aligned(end + scratch + padding)
	m.State = (*State)(unsafe.Pointer(unsafe.SliceData(block)))
	m.frames, m.Scratch = block[FramesOffset:end], block[end:end+scratch]
}

// publishRegions tells generated code where the region table is now.
func (m *Machine) publishRegions() {
	m.Table, m.TableLen = Address(Pointer(unsafe.SliceData(m.regions))), uint64(len(m.regions))
}

// publishMaps does the same for the added maps.
func (m *Machine) publishMaps() {
	m.Maps, m.MapsLen = Address(Pointer(unsafe.SliceData(m.maps))), uint64(len(m.maps))
}

// join makes c the chain of m's runs.
func (m *Machine) join(c *Chain) { m.chain, m.Chain = c, Address(Pointer(c)) }

// Readable returns where size bytes at address are, or nil if the guest may not
// read them. size must be small. It is the interpreter's path for every load.
func (m *Machine) Readable(address, size uint64) unsafe.Pointer {
	slot, offset := split(address)
	if slot < uint64(len(m.regions)) {
		if r := &m.regions[slot]; offset+size <= r.Readable {
			return unsafe.Add(r.Host, offset)
		}
	}
	return nil
}

// shortBytes views what Readable returned for a size of up to FrameSize.
func shortBytes(p unsafe.Pointer, size uint64) []byte { return unsafe.Slice((*byte)(p), uint16(size)) }

// Writable is Readable for stores.
func (m *Machine) Writable(address, size uint64) unsafe.Pointer {
	slot, offset := split(address)
	if slot < uint64(len(m.regions)) {
		if r := &m.regions[slot]; offset+size <= r.Writable {
			return unsafe.Add(r.Host, offset)
		}
	}
	return nil
}

// word32 and word64 view aligned memory as an atomic word.
func word32(b []byte) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer((*[4]byte)(b))) }
func word64(b []byte) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer((*[8]byte)(b))) }

// HelperFunc lets a function on a type that is defined as Guest be called on a
// Guest. The two are laid out alike, and a wrapper would slow every helper call.
func HelperFunc[C ~struct{ machine *Machine }](f func(*C) (uint64, error)) func(*Guest) (uint64, error) {
	return *(*func(*Guest) (uint64, error))(unsafe.Pointer(&f))
}
