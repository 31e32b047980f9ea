package sandbox

import (
	"encoding/binary"
	"sync"

	"github.com/bpfvm/bpfvm/isa"
)

// oddAtomics orders the atomics that Go has no operation for: those of one or two
// bytes, and those on a host buffer that is itself misaligned.
var oddAtomics sync.Mutex

// Atomic performs an atomic instruction and returns what memory held before.
// expected matters to AtomicCmpXchg alone.
func (m *Machine) Atomic(op isa.Op, width isa.Width, address, operand, expected uint64) (uint64, error) {
	access, size := Write, uint64(width.Bytes())
	if op == isa.LoadAcquire {
		access = Read
	}
	memory, err := m.Bytes(address, size, access)
	if err != nil {
		return 0, err
	}
	if address%size != 0 {
		return 0, m.misaligned(address, size)
	}
	order := m.Layout.Order()
	if size < 4 || uint64(HostAddress(memory))%size != 0 {
		oddAtomics.Lock()
		defer oddAtomics.Unlock()
		old := Decode(memory, order)
		if updated, store := update(op, width, old, operand, expected); store {
			Encode(memory, updated, order)
		}
		return old, nil
	}
	for {
		var seen, replacement [8]byte
		loadWord(seen[:size], memory)
		old := Decode(seen[:size], order)
		updated, store := update(op, width, old, operand, expected)
		Encode(replacement[:size], updated, order)
		if !store || swapWord(memory, seen[:], replacement[:]) {
			return old, nil
		}
	}
}

// update returns what an atomic makes of old, and whether it stores that.
func update(op isa.Op, width isa.Width, old, operand, expected uint64) (uint64, bool) {
	switch op {
	case isa.AtomicAdd, isa.AtomicFetchAdd:
		return old + operand, true
	case isa.AtomicOr, isa.AtomicFetchOr:
		return old | operand, true
	case isa.AtomicAnd, isa.AtomicFetchAnd:
		return old & operand, true
	case isa.AtomicXor, isa.AtomicFetchXor:
		return old ^ operand, true
	case isa.AtomicCmpXchg:
		return operand, old == expected<<(64-width)>>(64-width)
	}
	return operand, op != isa.LoadAcquire
}

// loadWord copies an aligned word of four or eight bytes in one step.
func loadWord(to, word []byte) {
	if len(word) == 4 {
		binary.NativeEndian.PutUint32(to, word32(word).Load())
	} else {
		binary.NativeEndian.PutUint64(to, word64(word).Load())
	}
}

// swapWord replaces an aligned word in one step, if it still holds old.
func swapWord(word, old, replacement []byte) bool {
	native := binary.NativeEndian
	if len(word) == 4 {
		return word32(word).CompareAndSwap(native.Uint32(old), native.Uint32(replacement))
	}
	return word64(word).CompareAndSwap(native.Uint64(old), native.Uint64(replacement))
}
