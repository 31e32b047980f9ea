package passes

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of pack that finds which narrow stores make up a wide one.

// A part is a narrow store, and the load that it copies if there is one.
type part struct {
	store, load *ir.Value
	// It writes at base plus offset. A copy reads at source plus from. Otherwise the bytes
	// are those of the number source, from the byte from up, or of a constant if that is nil.
	base, source *ir.Value
	offset, from int64
}

func (p part) size() int64 { return int64(p.store.Width.Bytes()) }

func (p part) continues(first part) bool {
	return p.base == first.base && p.source == first.source && (p.load == nil) == (first.load == nil) &&
		isNear(uint64(p.offset-first.offset)) && isNear(uint64(p.from-first.from))
}

// A word is parts that one store can do.
type word struct {
	parts        []part
	width        isa.Width
	offset, from int64
	reversed     bool
}

func (w word) constant() (c uint64) {
	for _, p := range w.parts {
		c |= p.store.Args[2].Aux & ir.Mask(p.store.Width) << (8 * (p.offset - w.offset))
	}
	return c
}

func wordOf(parts []part) (_ word, ok bool) {
	offset, size := hull(parts, func(p part) int64 { return p.offset })
	from, _ := hull(parts, func(p part) int64 { return p.from })
	if size != 1 && size != 2 && size != 4 && size != 8 {
		return word{}, false
	}
	first := parts[0]
	written, forward, reversed := 0, true, first.load == nil
	for _, p := range parts {
		at := p.offset - offset
		bytes := (1<<p.size() - 1) << at
		if written&bytes != 0 {
			return word{}, false
		}
		written |= bytes
		forward = forward && (p.source == nil || p.from-from == at)
		reversed = reversed && p.size() == 1 && p.from-from == size-1-at
	}
	overlaps := first.load != nil && first.source == first.base && uint64(offset-from+size-1) < uint64(2*size-1)
	return word{parts, isa.Width(8 * size), offset, from, !forward}, written == 1<<size-1 && (forward || reversed) && !overlaps
}

// hull returns where the least span that holds all the parts starts, and its size. It
// measures from the first, because a guest can make offsets wrap.
func hull(parts []part, startOf func(part) int64) (start, size int64) {
	var low, high int64
	for _, p := range parts {
		at := startOf(p) - startOf(parts[0])
		low, high = min(low, at), max(high, at+p.size())
	}
	return startOf(parts[0]) + low, high - low
}
