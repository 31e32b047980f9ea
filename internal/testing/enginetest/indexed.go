package enginetest

import (
	"math/rand/v2"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// An indexedMap is progen.IndexedRef: one of Linux's hash maps, behind Map.Find.
type indexedMap struct {
	*mapstore.Hash
	readOnly bool
}

func newIndexedMap(seed uint64) (*indexedMap, error) {
	types := []ebpf.MapType{ebpf.Hash, ebpf.PerCPUHash, ebpf.LRUHash}
	spec := &ebpf.MapSpec{
		Type: types[seed%3], KeySize: uint32(progen.IndexedKeySize(seed)), ValueSize: progen.BufferSize, MaxEntries: progen.IndexedKeys,
	}
	m, err := mapstore.New(spec, progen.ArrayCPUs, isa.LittleEndian, mapstore.NewLimit(1<<20), nil)
	if err != nil {
		return nil, err
	}
	return &indexedMap{m.Hash, seed%17 == 0}, nil
}

func (m *indexedMap) describe() *bpfvm.Map {
	return &bpfvm.Map{Name: "indexed", KeySize: m.KeySize, Find: m.Find, ReadOnly: m.readOnly, Host: m.Hash}
}

// refill gives the map some of the keys, and takes the others out.
func (m *indexedMap) refill(seed uint64) {
	random, value := rand.New(rand.NewPCG(seed, 0)), make([]byte, m.EntrySize())
	for n := range progen.IndexedKeys {
		if key := progen.IndexedKey(m.KeySize, n); random.IntN(3) == 0 {
			_ = m.Delete(key) // It may be missing already.
		} else {
			for i := range value {
				value[i] = byte(n*n + i)
			}
			_ = m.Update(key, value, mapstore.AllCPUs, mapstore.Any) // There is room for every key.
		}
	}
}

// contents returns the value of every key, with zeros for those that are missing.
func (m *indexedMap) contents() []byte {
	all := make([]byte, progen.IndexedKeys*m.EntrySize())
	for n := range progen.IndexedKeys {
		_ = m.Read(progen.IndexedKey(m.KeySize, n), all[n*m.EntrySize():][:m.EntrySize()])
	}
	return all
}
