package sandbox

import "math/bits"

// MaxIndexedKey is the size of the longest key that an Index can have.
const MaxIndexedKey = 16

// An Index describes a chained hash table well enough for generated code to search it.
//
// A key is two little-endian words, padded with zeros. Its chain starts in the bucket that
// Hash picks. What a search finds, or fails to, counts only if the version has not changed
// meanwhile. The search takes no lock, and leaves to the map's Find whatever it cannot settle.
//
// Generated code lends values behind the collector's back, so the Owner must keep every
// value that it has ever had. That code never returns to Go while it holds a bucket or an entry.
type Index struct {
	Owner any
	// Version and Buckets are the addresses of two atomic words of the Owner's. The second is
	// nil, or points to a slice of atomic pointers to entries, whose length is a power of two.
	Version, Buckets uintptr
	Seeds            [2]uint64
	Entry            EntryLayout

	KeySize, ValueSize uint64
	// An entry holds Lanes values, Stride bytes apart.
	Lanes, Stride uint64
	// MarksUse is set if finding an entry must set its Used.
	MarksUse bool
}

// An EntryLayout holds the offsets of an entry's fields.
type EntryLayout struct {
	Key    [2]uintptr // atomic words
	Next   uintptr    // an atomic pointer
	Values uintptr    // a slice that never changes
	Used   uintptr    // an atomic.Bool
}

// Indexed is what a map's Host implements if it may have an Index, which does what its Find does.
type Indexed interface{ Index() *Index }

// Mixer is an odd number whose bits have no pattern: 2⁶⁴ over the golden ratio.
const Mixer = 0x9e3779b97f4a7c15

// Hash returns the number whose low bits pick the bucket of a key.
func Hash(a, b uint64, seeds *[2]uint64) uint64 {
	// One round spreads some seeds' keys badly, so fold twice.
	high, low := bits.Mul64(a^seeds[0], b^seeds[1])
	high, low = bits.Mul64(high^low, Mixer)
	return high ^ low
}
