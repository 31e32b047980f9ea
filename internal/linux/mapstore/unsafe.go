package mapstore

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"
)

// This file holds the package's every use of unsafe.

// Sizes, which also count against a Limit.
const (
	entryHeader    = (int(unsafe.Sizeof(entry{})) + 7) &^ 7
	slabOverhead   = int(unsafe.Sizeof([]byte{}))
	bucketSize     = int64(unsafe.Sizeof(bucket{}))
	nodeSize       = int(unsafe.Sizeof(node{}))
	prefixWordSize = int(unsafe.Sizeof(prefixWord{}))
)

// entryAt views the start of some aligned memory as an entry.
func entryAt(memory []byte) *entry { return (*entry)(unsafe.Pointer((*[entryHeader]byte)(memory))) }

func (h *Hash) keyOf(e *entry) []atomic.Uint64 {
	return unsafe.Slice((*atomic.Uint64)(unsafe.Add(unsafe.Pointer(e), entryHeader)), h.keyWords())
}

func (h *Hash) objectOf(e *entry) *atomic.Pointer[Object] {
	return (*atomic.Pointer[Object])(unsafe.Add(unsafe.Pointer(e), h.objectOffset()))
}

func (h *Hash) valuesOf(e *entry) []byte {
	if h.Stride == 0 {
		return []byte{} // a pointer past the last entry would be into some other object
	}
	return unsafe.Slice((*byte)(unsafe.Add(unsafe.Pointer(e), h.valuesOffset())), h.EntrySize())
}

// valueOf returns the value of a node that has one, with its padding. A slice would make every node larger.
func (t *Trie) valueOf(n *node) []byte { return unsafe.Slice(n.value, t.Stride) }

// choose returns the bucket for a hash, in the table that starts with first.
func (first *bucket) choose(hash uint32) *bucket {
	return (*bucket)(unsafe.Add(unsafe.Pointer(first), uintptr(1+uint64(hash)&first.version.Load())*uintptr(bucketSize)))
}

// LockSize is the size of a struct bpf_spin_lock.
const LockSize = 4

// LockWord views a struct bpf_spin_lock as a word that is nonzero while it is
// held. It returns nil if the memory is misaligned.
func LockWord(lock []byte) *atomic.Uint32 {
	word := unsafe.Pointer((*[LockSize]byte)(lock))
	if uintptr(word)%LockSize != 0 {
		return nil
	}
	return (*atomic.Uint32)(word)
}

// loadWords copies aligned memory a word at a time, so that a counter which a
// program is adding to is never read half changed.
func loadWords(to, from []byte) {
	for ; len(from) > 0; to, from = to[8:], from[8:] {
		binary.NativeEndian.PutUint64(to, (*atomic.Uint64)(unsafe.Pointer((*[8]byte)(from))).Load())
	}
}
