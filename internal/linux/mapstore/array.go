package mapstore

import (
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// maxDense is the size of the largest array that is kept in one piece.
const maxDense = 16 << 20

// An Array has an entry at every index. A small one lies in one piece, where
// compiled code finds values by itself. A large one holds only the entries that
// have been touched.
type Array struct {
	Shape
	// Dense, unless nil, holds every entry's value for the first CPU, then for the second, and so on.
	Dense  []byte
	sparse *Hash
}

func newArray(shape Shape) *Array {
	// Dense arrays leave half of the limit to maps that grow.
	size := int64(shape.MaxEntries) * int64(shape.EntrySize())
	if size <= maxDense && shape.limit.takeBelow(size, shape.limit.max/2) {
		return &Array{Shape: shape, Dense: sandbox.Aligned(int(size))}
	}
	return &Array{Shape: shape, sparse: newHash(shape)}
}

// denseValue returns one CPU's value in an entry, with its padding.
func (a *Array) denseValue(index uint32, cpu int) []byte {
	return a.Dense[(min(cpu, a.CPUs-1)*int(a.MaxEntries)+int(index))*a.Stride:][:a.Stride]
}

// Lookup implements Table.
func (a *Array) Lookup(key []byte, cpu int) ([]byte, abi.Errno) {
	switch index := a.index(key); {
	case index >= a.MaxEntries:
		return nil, abi.ENOENT
	case a.Dense != nil:
		return a.denseValue(index, cpu)[:a.ValueSize], abi.OK
	}
	return a.sparse.Ensure(key, nil, cpu)
}

// Read implements Table.
func (a *Array) Read(key, out []byte) abi.Errno {
	switch index := a.index(key); {
	case index >= a.MaxEntries:
		return abi.ENOENT
	case a.Dense != nil:
		for cpu := range a.CPUs {
			a.read(out[cpu*a.Stride:], a.denseValue(index, cpu))
		}
	case a.sparse.Read(key, out) != abi.OK:
		clear(out)
	}
	return abi.OK
}

// Update implements Table.
func (a *Array) Update(key, value []byte, cpu int, flags uint64) abi.Errno {
	switch {
	case flags > Exist:
		return abi.EINVAL
	case a.index(key) >= a.MaxEntries:
		return abi.E2BIG
	case flags == NoExist:
		return abi.EEXIST
	}
	first, last := cpu, cpu
	if cpu == AllCPUs {
		first, last = 0, a.CPUs-1
	}
	for cpu := first; cpu <= last; cpu++ {
		memory, err := a.Lookup(key, cpu)
		if err != abi.OK {
			return err
		}
		a.Write(memory, value[(cpu-first)*a.Stride:])
	}
	return abi.OK
}

// Delete implements Table.
func (a *Array) Delete([]byte) abi.Errno { return abi.EINVAL }

// Touched is like Keys, but may leave out entries that are zero, and have them in any order.
func (a *Array) Touched() Keys {
	if a.Dense == nil {
		return a.sparse.Keys()
	}
	return a.Keys()
}

// Keys implements Table.
func (a *Array) Keys() Keys { return Keys{Len: uint64(a.MaxEntries), order: a.Order} }
