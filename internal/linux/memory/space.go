// Package memory stands in for the memory of the kernel and of the traced process. It
// holds bytes by address, and builds the kernel's objects there from the names of their fields.
package memory

import (
	"fmt"
	"slices"
	"sort"
)

// Where the things that a run makes up lie, as far apart as no index reaches. The first is
// above any region of the sandbox's that it shares a slot with.
const (
	UserObjects   = 0x0000_7f01_0000_0000
	Tasks         = 0xffff_9000_0000_0000
	Cgroups       = 0xffff_a000_0000_0000
	KernelObjects = 0xffff_b000_0000_0000
	Sockets       = 0xffff_c000_0000_0000
	Heap          = 0xffff_d000_0000_0000
	Variables     = 0xffff_e000_0000_0000
	Text          = 0xffff_ffff_8100_0000

	// AreaSize is the size of each of those but the first and the last.
	AreaSize = 1 << 44
)

// PageSize is what objects are padded to, since programs read past the ends of strings.
const PageSize = 4096

// InKernel reports whether an address is in the kernel's half.
func InKernel(address uint64) bool { return int64(address) < 0 }

// A Space holds pieces of memory that do not overlap. The zero Space is empty.
type Space struct {
	pieces  []Piece // ordered by address
	written []Piece // as they were before
}

// A Piece is some bytes and their address.
type Piece struct {
	Address uint64
	Data    []byte
}

// Pieces returns them in order of address.
func (s *Space) Pieces() []Piece { return s.pieces }

// Clear empties the space.
func (s *Space) Clear() { s.pieces, s.written = s.pieces[:0], nil }

// before returns the index of the last piece that starts at or before an address, or -1.
func (s *Space) before(address uint64) int {
	return sort.Search(len(s.pieces), func(i int) bool { return s.pieces[i].Address > address }) - 1
}

// Add puts data at an address. It keeps data, and never changes it.
func (s *Space) Add(address uint64, data []byte) error {
	i, added := s.before(address), Piece{address, data}
	switch {
	case len(data) == 0:
		return nil
	case s.From(address) != nil:
		return overlap(s.pieces[i], added)
	case i+1 < len(s.pieces) && uint64(len(data)) > s.pieces[i+1].Address-address:
		return overlap(added, s.pieces[i+1])
	}
	s.pieces = slices.Insert(s.pieces, i+1, added)
	return nil
}

// replace is Add in place of the pieces that are in the way. It returns their size, counting each as at least a page.
func (s *Space) replace(p Piece) (removed int) {
	first, end := s.before(p.Address), s.before(p.Address+uint64(len(p.Data))-1)+1
	if s.From(p.Address) == nil {
		first++
	}
	for _, old := range s.pieces[first:max(first, end)] {
		removed += max(len(old.Data), PageSize)
	}
	s.pieces = slices.Replace(s.pieces, first, max(first, end), p)
	return removed
}

func overlap(first, second Piece) error {
	return fmt.Errorf("the %d bytes of memory at %#x overlap those at %#x", len(first.Data), first.Address, second.Address)
}

// From returns the bytes from an address to the end of its piece, or nil.
func (s *Space) From(address uint64) []byte {
	if i := s.before(address); i >= 0 && address-s.pieces[i].Address < uint64(len(s.pieces[i].Data)) {
		return s.pieces[i].Data[address-s.pieces[i].Address:]
	}
	return nil
}

// StartOf returns the address of the piece that holds an address, or 0.
func (s *Space) StartOf(address uint64) uint64 {
	if s.From(address) == nil {
		return 0
	}
	return s.pieces[s.before(address)].Address
}

// Write changes bytes until Restore, and reports whether they were there. copied is what that cost.
func (s *Space) Write(address uint64, data []byte) (copied int, ok bool) {
	if to := s.From(address); to == nil || len(to) < len(data) {
		return 0, false
	}
	piece := &s.pieces[s.before(address)]
	if !slices.ContainsFunc(s.written, func(p Piece) bool { return p.Address == piece.Address }) {
		s.written, piece.Data, copied = append(s.written, *piece), slices.Clone(piece.Data), len(piece.Data)
	}
	return copied + copy(s.From(address), data), true
}

// Restore undoes every Write.
func (s *Space) Restore() {
	for _, original := range s.written {
		s.pieces[s.before(original.Address)] = original
	}
	s.written = s.written[:0]
}
