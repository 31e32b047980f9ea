package mapstore

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/isa"
)

// Package linux compares small maps with Linux's. These tests are for large ones, and for readers that race with writers.

func create(t *testing.T, kind ebpf.MapType, key, value, entries, flags uint32) *Map {
	t.Helper()
	m, err := New(&ebpf.MapSpec{Type: kind, KeySize: key, ValueSize: value, MaxEntries: entries, Flags: flags}, 1, isa.LittleEndian, NewLimit(1<<28), nil)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func word(n uint64) []byte { return binary.LittleEndian.AppendUint64(nil, n) }

func TestHashAgainstModel(t *testing.T) {
	const entries = 300
	for size := 1; size <= 41; size++ {
		h, model, random := create(t, ebpf.Hash, uint32(size), 8, entries, 0).Hash, map[string][]byte{}, rand.New(rand.NewPCG(1, uint64(size)))
		for i := range uint64(4000) {
			// Keys differ in one byte, so that a byte which the digest misses shows.
			key := make([]byte, size)
			key[random.IntN(size)] = byte(random.IntN(600/size + 2))
			want, present := model[string(key)]
			if got := h.Find(key, 0); !bytes.Equal(got, want) {
				t.Fatalf("key %x: got %x, want %x", key, got, want)
			}
			if random.IntN(4) == 0 {
				if delete(model, string(key)); (h.Delete(key) == abi.OK) != present {
					t.Fatalf("key %x: wrong result of Delete", key)
				}
			} else if ok := h.Update(key, word(i), 0, Any) == abi.OK; ok != (present || len(model) < entries) {
				t.Fatalf("key %x: wrong result of Update", key)
			} else if ok {
				model[string(key)] = word(i)
			}
		}
		if n := h.Keys().Len; n != uint64(len(model)) {
			t.Errorf("there are %d keys of %d bytes, want %d", n, size, len(model))
		}
	}
}

func TestChainsAreShortWhateverTheSeed(t *testing.T) {
	for shift := range 48 {
		h := create(t, ebpf.Hash, 8, 8, 2048, 0).Hash
		for i := range uint64(2048) {
			_ = h.Update(word(i<<shift), word(0), 0, Any)
		}
		for i := range h.buckets {
			length := 0
			for e := h.buckets[i].head.Load(); e != nil; e = e.chain.Load() {
				length++
			}
			if length > 12 { // For random keys, the odds of this are one in a billion.
				t.Fatalf("keys 2^%d apart make a chain of %d under the seeds %x", shift, length, seeds)
			}
		}
	}
}

func TestTrieAgainstModel(t *testing.T) {
	type prefix struct {
		length int
		bits   uint64
	}
	encode := func(p prefix) []byte {
		return binary.BigEndian.AppendUint64(binary.LittleEndian.AppendUint32(nil, uint32(p.length)), p.bits)
	}
	cut := func(p prefix, length int) prefix { return prefix{length, p.bits &^ (1<<(64-length) - 1)} }
	trie, model, random := create(t, ebpf.LPMTrie, 12, 8, 1<<20, abi.NoPrealloc).Trie, map[prefix][]byte{}, rand.New(rand.NewPCG(2, 0))
	for i := range uint64(30000) {
		p := prefix{random.IntN(65), random.Uint64() & 0x8100_c001_0000_1803}
		var want []byte
		for length := p.length; length >= 0 && want == nil; length-- {
			want = model[cut(p, length)]
		}
		if got := trie.Find(encode(p), 0); !bytes.Equal(got, want) {
			t.Fatalf("%v: got %x, want %x", p, got, want)
		}
		if own := cut(p, p.length); random.IntN(3) == 0 {
			_ = trie.Update(encode(p), word(i), 0, Any)
			model[own] = word(i)
		} else if present := model[own] != nil; (trie.Delete(encode(p)) == abi.OK) != present {
			t.Fatalf("%v: wrong result of Delete", p)
		} else {
			delete(model, own)
		}
	}
	for p := range model {
		_ = trie.Delete(encode(p))
	}
	if trie.root.Load() != nil {
		t.Error("an empty trie still has nodes")
	}
}

// While entries are replaced, reused and rehashed, a key that stays is always found and one that never comes is not.
func TestReadersDuringWrites(t *testing.T) {
	for _, test := range []struct {
		kind ebpf.MapType
		size int
	}{{ebpf.Hash, 8}, {ebpf.LRUHash, 12}, {ebpf.Hash, 27}, {ebpf.LPMTrie, 8}} {
		m := create(t, test.kind, uint32(test.size), 8, 1<<20, map[ebpf.MapType]uint32{ebpf.LPMTrie: abi.NoPrealloc}[test.kind])
		key := func(n int) []byte {
			return binary.LittleEndian.AppendUint32(append([]byte{32, 0, 0, 0}, make([]byte, test.size-8)...), uint32(n))
		}
		find := func(key []byte, cpu int) []byte { return m.Hash.Find(key, cpu) }
		if m.Trie != nil {
			find = m.Trie.Find
		}
		const stable = 16
		for n := range stable {
			_ = m.Table.Update(key(n), word(uint64(n)), 0, Any)
		}
		var done atomic.Bool
		var group sync.WaitGroup
		for range 2 {
			group.Go(func() {
				out := make([]byte, 8)
				for n := 0; !done.Load(); n = (n + 1) % stable {
					if find(key(n), 0) == nil || find(key(-1-n), 0) != nil || m.Table.Read(key(n), out) != abi.OK || out[0] != byte(n) {
						t.Errorf("%v: a reader was misled about key %d", test.kind, n)
						return
					}
				}
			})
		}
		for n := stable; n < 8000; n++ {
			_ = m.Table.Update(key(n), word(99), 0, Any)
			_ = m.Table.Update(key(n%stable), word(uint64(n%stable)), 0, Exist)
			_ = m.Table.Delete(key(max(n/2, stable)))
		}
		done.Store(true)
		group.Wait()
	}
}

func TestStreamKeepsOrderAsItSlides(t *testing.T) {
	s, random := create(t, ebpf.RingBuf, 0, 0, 4096, 0).Stream, rand.New(rand.NewPCG(3, 0))
	type record struct {
		position uint64
		data     []byte
	}
	var open []record
	var want [][]byte
	for i := range 20000 {
		data := bytes.Repeat([]byte{byte(i)}, random.IntN(100))
		switch random.IntN(3) {
		case 0:
			if position, e := s.Reserve(uint64(len(data)), 0); e == abi.OK {
				open, want = append(open, record{position, data}), append(want, data)
			}
		case 1:
			if n := len(open) - 1; n >= 0 {
				s.Commit(open[n].position, open[n].data, nil)
				open = open[:n]
			}
		default:
			if got, _, ok := s.Next(); ok && !bytes.Equal(got, want[0]) || !ok && len(open) == 0 && len(want) > 0 {
				t.Fatalf("got %x, %v", got, ok)
			} else if ok {
				want = want[1:]
			}
		}
	}
	if consumed, _ := s.Positions(); consumed < 10*4096 || cap(s.records.buffer) > 4*4096 {
		t.Errorf("%d bytes went through a buffer of %d", consumed, cap(s.records.buffer))
	}
}

func TestBadDefinitions(t *testing.T) {
	for want, spec := range map[string]ebpf.MapSpec{
		"is not a type":              {Type: 999},
		"key of a map of type array": {Type: ebpf.Array, KeySize: 8, ValueSize: 4, MaxEntries: 1},
		"size of its key or value":   {Type: ebpf.Hash, KeySize: 8, MaxEntries: 1},
		"must have 0 bytes":          {Type: ebpf.Queue, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		"5 to 260":                   {Type: ebpf.LPMTrie, KeySize: 4, ValueSize: 4, MaxEntries: 1},
		"needs the flag":             {Type: ebpf.LPMTrie, KeySize: 8, ValueSize: 4, MaxEntries: 1},
		"cannot have the flag":       {Type: ebpf.LRUHash, KeySize: 8, ValueSize: 4, MaxEntries: 1, Flags: abi.NoPrealloc},
		"power of two":               {Type: ebpf.RingBuf, MaxEntries: 2048},
		"per-CPU value":              {Type: ebpf.PerCPUHash, KeySize: 4, ValueSize: 1 << 16, MaxEntries: 1},
		"too large":                  {Type: ebpf.Hash, KeySize: 1<<32 - 1, ValueSize: 4, MaxEntries: 1},
		"cannot have both":           {Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 1, Flags: abi.ReadOnlyProg | abi.WriteOnlyProg},
	} {
		if err := Check(&spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// At these sizes, the default limit of 256 MiB holds more than a million routes.
func TestARouteTakesLittleMemory(t *testing.T) {
	const routes = 1000
	for keySize, each := range map[uint32]int64{8: 168, 20: 192} {
		spec := &ebpf.MapSpec{Type: ebpf.LPMTrie, KeySize: keySize, ValueSize: 4, MaxEntries: routes, Flags: abi.NoPrealloc}
		m, err := New(spec, 1, isa.LittleEndian, NewLimit(routes*each), nil)
		if err != nil {
			t.Fatal(err)
		}
		key := make([]byte, keySize)
		for i := range uint64(routes) {
			binary.LittleEndian.PutUint64(key, 32|i<<32)
			if e := m.Trie.Update(key, key[:4], 0, Any); e != abi.OK {
				t.Fatalf("route %d, with a key of %d bytes: %v", i, keySize, e)
			}
		}
	}
}
