package store

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// This file holds the package's every use of unsafe.

// Sizes that count against a Limit.
const (
	entryOverhead = int(unsafe.Sizeof(entry{}))
	nodeOverhead  = int(unsafe.Sizeof(node{}))
)

// Index describes h to generated code, unless its keys are too long.
func (h *Hash) Index() *sandbox.Index {
	if h.KeySize > shortKey {
		return nil
	}
	var e entry
	return &sandbox.Index{
		Owner: h, Version: uintptr(unsafe.Pointer(&h.version)), Buckets: uintptr(unsafe.Pointer(&h.buckets)), Seeds: h.seeds,
		Entry: sandbox.EntryLayout{
			Key:  [2]uintptr{unsafe.Offsetof(e.a), unsafe.Offsetof(e.b)},
			Next: unsafe.Offsetof(e.chain), Values: unsafe.Offsetof(e.value), Used: unsafe.Offsetof(e.used),
		},
		KeySize: uint64(h.KeySize), ValueSize: uint64(h.ValueSize), Lanes: uint64(h.Lanes), Stride: uint64(h.Stride), MarksUse: h.evicts,
	}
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
