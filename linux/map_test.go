package linux_test

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/linux"
)

func newMap(t *testing.T, kind ebpf.MapType, key, value, entries uint32) *linux.Map {
	return must(linux.NewMap(new(definition(kind, key, value, entries, 0)), &linux.Options{CPUs: 2}))(t)
}

func TestGoValues(t *testing.T) {
	m, address := newMap(t, ebpf.Hash, 4, 16, 4), netip.MustParseAddr("10.0.0.1")
	check(t, m.Put(address, &counters{1, 2}))
	var key netip.Addr
	var value counters
	if it := m.Iterate(); !it.Next(&key, &value) || key != address || value != (counters{1, 2}) {
		t.Errorf("got %v, %v, %v", key, value, it.Err())
	}
	type padded struct {
		A uint8
		B uint64
	}
	wantError(t, m.Put(address, padded{}), "spell out the padding")
	wantError(t, m.Put(uint(1), value), "the key: it needs a value of fixed size")
	wantError(t, m.Put(address, (*counters)(nil)), "is nil")
	wantError(t, m.Lookup(address, value), "pass a pointer")
	wantError(t, m.Lookup(address, &struct{ a, b uint64 }{1, 2}), "export its fields")
	wantError(t, m.LookupAndDelete(address, new(uint32)), "it has 16 bytes")
	check(t, m.LookupAndDelete(address, make([]byte, 16))) // The failure left it there.
	if err := m.Lookup(address, &value); !errors.Is(err, ebpf.ErrKeyNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestPerCPUValues(t *testing.T) {
	for _, entries := range []uint32{4, 1 << 30} { // in one piece, and not
		m := newMap(t, ebpf.PerCPUArray, 4, 4, entries)
		check(t, m.Put(uint32(3), []uint32{5, 6}))
		check(t, m.Put(uint32(2), []uint32{7}))
		for key, want := range map[uint32][]uint32{1: {0, 0}, 2: {7, 0}, 3: {5, 6}} {
			got := []uint32{9, 9}
			check(t, m.Lookup(key, got))
			equal(t, "values", got, want)
		}
		wantError(t, m.Put(uint32(0), uint32(1)), "a slice of up to 2 values")
		wantError(t, m.Lookup(uint32(0), new(uint32)), "a pointer to a slice")
	}
}

func TestDeletingWhileIterating(t *testing.T) {
	m := newMap(t, ebpf.Hash, 1, 1, 10)
	for _, key := range []byte{5, 3, 9, 1, 3} {
		check(t, m.Put(key, key))
	}
	var seen []byte
	var key, value byte
	for it := m.Iterate(); it.Next(&key, &value); _ = m.Delete(byte(9)) {
		check(t, m.Delete(key))
		seen = append(seen, key)
	}
	equal(t, "keys", seen, []byte{5, 3, 1})
}

func TestLRUKeepsWhatProgramsUse(t *testing.T) {
	c, p := assemble(t, linux.Options{}, lookUp+"exit", definition(ebpf.LRUHash, 4, 4, 3, 0))
	for key := range uint32(10) {
		check(t, c.Maps["m0"].Put(key, key))
		must(p.Run(nil, nil))(t)
	}
	var kept []uint32
	var key, value uint32
	for it := c.Maps["m0"].Iterate(); it.Next(&key, &value); {
		kept = append(kept, key)
	}
	slices.Sort(kept)
	equal(t, "keys", kept, []uint32{0, 8, 9})
}

func TestObjectsShareMapsAndPrograms(t *testing.T) {
	const count = lookUp + "r1 = 1; r1 = atomic_fetch_add((u64 *)(r0 + 0), r1); r0 = r1; exit"
	array := definition(ebpf.Array, 4, 8, 1, 0)
	shared := linux.Options{Type: ebpf.XDP, MapReplacements: map[string]*linux.Map{"m0": must(linux.NewMap(&array, nil))(t)}}
	_, first := assemble(t, shared, count, array)
	other, second := assemble(t, shared, count, array)
	c, caller := assemble(t, linux.Options{Type: ebpf.XDP}, "r2 = m0 ll; r3 = 0; call bpf_tail_call; exit", definition(ebpf.ProgramArray, 4, 4, 1, 0))
	check(t, c.Maps["m0"].Put(uint32(0), second))
	for want, p := range []*linux.Program{first, second, caller} {
		equal(t, "count", must(p.Run(tcp4, nil))(t).Value, uint64(want))
	}
	var found *linux.Program
	if err := c.Maps["m0"].Lookup(uint32(0), &found); found != second {
		t.Errorf("got %v, %v", found, err)
	}
	check(t, other.Close())
	_, err := caller.Run(tcp4, nil)
	wantError(t, err, "closed")

	_, tc := assemble(t, linux.Options{Type: ebpf.SchedCLS}, "exit")
	check(t, c.Maps["m0"].Put(uint32(0), tc))
	_, err = caller.Run(tcp4, nil)
	wantError(t, err, "main is of type tc, so a program of type xdp cannot call it")
	wantError(t, c.Maps["m0"].Put(uint32(0), uint32(3)), "holds a *linux.Program")
}
