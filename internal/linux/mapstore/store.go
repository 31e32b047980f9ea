// Package mapstore holds the contents of maps, with Linux's flags, error numbers and
// capacities. Everything in it is safe for concurrent use, and takes memory only
// as entries are added.
//
// Programs keep pointers to values, so the memory of a value is never given to
// anything but another value of the same map.
package mapstore

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// The flags of an update.
const (
	Any     = 0
	NoExist = 1
	Exist   = 2
	Locked  = 4
)

// AllCPUs is the CPU of an update that brings a value for every CPU.
const AllCPUs = -1

// A Table is a map that has keys. Callers pass keys and values of the right size.
type Table interface {
	// Lookup returns the memory of one CPU's value in an entry, for a program to use.
	Lookup(key []byte, cpu int) ([]byte, abi.Errno)
	// Read copies all the values of an entry into out. It does not count as a use.
	Read(key, out []byte) abi.Errno
	// Update sets one CPU's value in an entry, or AllCPUs.
	Update(key, value []byte, cpu int, flags uint64) abi.Errno
	Delete(key []byte) abi.Errno
	// Keys returns the keys that the table has now.
	Keys() Keys
}

// Keys is a list of keys: either stored end to end, or the indexes below Len.
type Keys struct {
	Len    uint64
	packed []byte
	order  isa.ByteOrder
}

// Get copies one of the keys into key.
func (k Keys) Get(i uint64, key []byte) {
	if k.packed == nil {
		k.order.Binary().PutUint32(key, uint32(i))
	} else {
		copy(key, k.packed[i*uint64(len(key)):])
	}
}

// A Shape is the layout of a map's entries.
type Shape struct {
	Type               ebpf.MapType
	KeySize, ValueSize int
	// An entry holds CPUs values, Stride bytes apart: one for each CPU, or just one.
	CPUs, Stride int
	MaxEntries   uint32
	LockOffset   int // of a value's struct bpf_spin_lock, or -1
	Order        isa.ByteOrder

	limit   *Limit
	managed *managed // or nil
}

// Has reports whether the map's type has any of some traits.
func (s *Shape) Has(traits abi.MapTraits) bool { return abi.Map(s.Type).Has(traits) }

func (s *Shape) storage() abi.Storage { return abi.Map(s.Type).Storage }

// EntrySize returns the size of all the values of an entry.
func (s *Shape) EntrySize() int { return s.CPUs * s.Stride }

// valueOn returns one CPU's value in an entry. A map with fewer values gives its last.
func (s *Shape) valueOn(entry []byte, cpu int) []byte {
	start := min(cpu, s.CPUs-1) * s.Stride
	return entry[start : start+s.ValueSize]
}

// Write copies value into a value's memory, around its lock. The other fields that Linux manages are emptied.
func (s *Shape) Write(memory, value []byte) {
	if s.managed != nil {
		value = slices.Clone(value[:min(len(value), len(memory))])
		s.blank(value)
		s.release(memory)
	}
	if s.LockOffset < 0 {
		copy(memory, value)
		return
	}
	copy(memory[:s.LockOffset], value)
	copy(memory[s.LockOffset+LockSize:], value[s.LockOffset+LockSize:])
}

// writeValue is Write for one CPU's value in an entry, or AllCPUs.
func (s *Shape) writeValue(entry, value []byte, cpu int) {
	if cpu != AllCPUs {
		entry = s.valueOn(entry, cpu)
	}
	s.Write(entry, value)
}

// read copies an entry into out, with its lock shown as free and its managed fields as empty.
func (s *Shape) read(out, entry []byte) {
	loadWords(out, entry)
	if s.blank(out[:len(entry)]); s.LockOffset >= 0 {
		clear(out[s.LockOffset:][:LockSize])
	}
}

// index decodes the number that a key starts with.
func (s *Shape) index(key []byte) uint32 {
	if s.Order == isa.BigEndian {
		return binary.BigEndian.Uint32(key)
	}
	return binary.LittleEndian.Uint32(key)
}

// checkPresence applies NoExist and Exist.
func checkPresence(present bool, flags uint64) abi.Errno {
	switch {
	case present && flags == NoExist:
		return abi.EEXIST
	case !present && flags == Exist:
		return abi.ENOENT
	}
	return abi.OK
}

// A Limit caps the memory of a group of maps. A map keeps what it has taken, for reuse.
type Limit struct {
	max  int64
	used atomic.Int64
}

// NewLimit returns a Limit of so many bytes.
func NewLimit(bytes int64) *Limit { return &Limit{max: bytes} }

// Give takes back what Take counted.
func (l *Limit) Give(n int64) { l.used.Add(-n) }

// Take reports whether there are n more bytes, and counts them if so.
func (l *Limit) Take(n int64) bool { return l.takeBelow(n, l.max) }

func (l *Limit) takeBelow(n, ceiling int64) bool {
	for {
		used := l.used.Load()
		if n > ceiling-used {
			return false
		}
		if l.used.CompareAndSwap(used, used+n) {
			return true
		}
	}
}

func roundUp8(n int) int { return (n + 7) &^ 7 }
