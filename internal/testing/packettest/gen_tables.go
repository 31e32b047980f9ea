package packettest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file defines maps and fills them.

// The flags of a map.
const (
	noPrealloc   = 1 << 0
	readOnlyProg = 1 << 7
)

// A table is a map, and the scheme by which the host and the programs number its keys.
type table struct {
	*ebpf.MapSpec
	// A key is the template with its number in one byte. That may be any byte, so a
	// comparison that leaves one out is caught.
	template []byte
	varying  int
	mask     int   // of the numbers in use
	initial  []int // the numbers that it starts with
	inner    *table
}

var (
	hashTypes  = []ebpf.MapType{ebpf.Hash, ebpf.Hash, ebpf.LRUHash, ebpf.LRUHash, ebpf.PerCPUHash, ebpf.LRUCPUHash}
	valueTypes = append([]ebpf.MapType{ebpf.Array, ebpf.Array, ebpf.PerCPUArray, ebpf.LPMTrie, ebpf.LPMTrie}, hashTypes...)
	keyedTypes = append([]ebpf.MapType{ebpf.ArrayOfMaps, ebpf.HashOfMaps}, valueTypes...)
)

func (t *table) isArray() bool  { return t.Type == ebpf.Array || t.Type == ebpf.PerCPUArray }
func (t *table) writable() bool { return t.Flags&readOnlyProg == 0 }

// indexed reports whether a key is just its number.
func (t *table) indexed() bool { return t.template == nil }

// leaf returns the table whose values a look-up leads to.
func (t *table) leaf() *table {
	if t.inner != nil {
		return t.inner
	}
	return t
}

// firstFree returns where the part of a value starts that is after its lock, if it has one.
func (t *table) firstFree() int {
	if offset, ok := lockOffset(t.MapSpec); ok {
		return offset + 4
	}
	return 0
}

// table returns a map of one of the types.
func (g *generator) table(types ...ebpf.MapType) *table {
	return g.tableWhere(func(*table) bool { return true }, nil, types...)
}

// tableWhere returns a map that suits. If it makes a new one, adapt makes that suit.
func (g *generator) tableWhere(suits func(*table) bool, adapt func(*table), types ...ebpf.MapType) *table {
	known := slices.DeleteFunc(slices.Clone(g.tables), func(t *table) bool { return !slices.Contains(types, t.Type) || !suits(t) })
	if len(known) > 2 || len(known) > 0 && g.percent(75) {
		return pick(g, known...)
	}
	t := g.define(pick(g, types...))
	if adapt != nil {
		adapt(t.leaf())
	}
	g.declare(t, "")
	return t
}

// writableTable returns a map whose values programs may change, unless that is to be the mistake.
func (g *generator) writableTable(types ...ebpf.MapType) *table {
	if g.errs(ReadOnlyMap) {
		return g.tableWhere(func(t *table) bool { return !t.leaf().writable() }, func(t *table) { t.Flags |= readOnlyProg }, types...)
	}
	return g.tableWhere(func(t *table) bool { return t.leaf().writable() }, func(t *table) { t.Flags &^= readOnlyProg }, types...)
}

func (g *generator) define(kind ebpf.MapType) *table {
	t := &table{mask: 7, MapSpec: &ebpf.MapSpec{Type: kind, KeySize: 4, ValueSize: 4, MaxEntries: uint32(pick(g, 1, 2, 3, 4, 6, 7, 8, 16))}}
	if slices.Contains(valueTypes, kind) {
		g.defineValues(t)
	}
	switch kind {
	case ebpf.RingBuf:
		t.KeySize, t.ValueSize, t.MaxEntries = 0, 0, pick[uint32](g, 4096, 4096, 8192)
	case ebpf.Array, ebpf.PerCPUArray:
		if g.percent(30) {
			g.enlarge(t)
		}
	case ebpf.LPMTrie:
		t.Flags |= noPrealloc
		t.KeySize = uint32(4 + pick(g, 1, 3, 4, 4, 4, 6, 8, 16, 16, g.between(1, 60)))
		t.template, t.varying = g.bytes(int(t.KeySize)), g.between(4, int(t.KeySize)-1)
	case ebpf.Hash, ebpf.PerCPUHash, ebpf.LRUHash, ebpf.LRUCPUHash, ebpf.HashOfMaps:
		t.KeySize = uint32(pick(g, 4, 4, 8, 12, 16, 40, g.between(1, 16), g.between(1, 64), g.between(1, longestKey)))
		t.template = g.bytes(int(t.KeySize))
		t.varying = pick(g, 0, int(t.KeySize)-1, g.random.IntN(int(t.KeySize)))
		if kind == ebpf.Hash && g.percent(30) {
			t.Flags |= noPrealloc
		}
	}
	if abi.Map(kind).Has(abi.HoldsMaps) {
		t.inner = g.define(pick(g, valueTypes...))
		t.inner.Name, t.InnerMap = "inner_"+strings.ToLower(t.inner.Type.String()), t.inner.MapSpec
	}
	if t.MaxEntries < 4 {
		t.mask = pick(g, 1, 3, 3)
	}
	return t
}

func (g *generator) defineValues(t *table) {
	t.ValueSize = uint32(pick(g, 1, 2, 3, 4, 5, 7, 8, 8, 12, 13, 16, 16, 24, 31, 33, 64, g.between(1, bufferSize)))
	if g.percent(15) {
		t.mask, t.MaxEntries = 31, uint32(g.between(20, 40))
	}
	if g.percent(10) {
		t.Flags |= readOnlyProg
	}
	if (t.Type == ebpf.Array || t.Type == ebpf.Hash) && g.percent(25) {
		g.addLock(t)
	}
}

// enlarge makes an array huge: just past the 16 MiB that are kept in one piece, or anywhere below 2 MiB.
func (g *generator) enlarge(t *table) {
	inOnePiece := 16 << 20 / int((t.ValueSize+7)&^7)
	if t.mask, t.MaxEntries = 7, uint32(inOnePiece+pick(g, 1, g.between(1, 1000))); g.percent(30) {
		t.MaxEntries = uint32(g.between(mostListed+1, inOnePiece/8))
	}
}

func (g *generator) addLock(t *table) {
	offset := pick[uint32](g, 0, 0, 4, 8)
	t.ValueSize = max(t.ValueSize, offset+8)
	t.Value = WithLock(t.ValueSize, offset)
}

// declare names a map and gives it contents, which the host goes on to change between rounds.
func (g *generator) declare(t *table, innerOf string) {
	t.Name = fmt.Sprint(strings.ToLower(t.Type.String()), len(g.Maps))
	if isHuge(t.MapSpec) && t.isArray() {
		t.Name = "huge_" + t.Name
	}
	g.Maps = append(g.Maps, Map{t.MapSpec, innerOf})
	if innerOf == "" && t.ValueSize <= bufferSize { // Most statements need a value to fit on the stack.
		g.tables = append(g.tables, t)
	}
	if t.Type == ebpf.RingBuf || t.Type == ebpf.ProgramArray {
		return
	}
	inner := g.declareInner(t)
	put := func(round, number int) {
		c := Change{Action: Put, Map: t.Name, Key: g.hostKey(t, number), Value: g.bytes(int(t.ValueSize))}
		if t.inner != nil {
			c.Action, c.Value, c.Target = PutMap, nil, pick(g, inner...)
		}
		g.change(round, c)
	}
	room, share := t.MaxEntries, pick(g, 0, 50, 50, 80, 80, 100, 100, 100)
	for _, number := range g.random.Perm(t.mask + 1) {
		if room > 0 && (!t.indexed() || uint32(number) < t.MaxEntries) && g.percent(share) {
			put(0, number)
			room, t.initial = room-1, append(t.initial, number)
		}
	}
	for range g.random.IntN(3) {
		if number := g.random.IntN(t.mask + 1); g.percent(60) {
			put(g.laterRound(), number)
		} else {
			g.change(g.laterRound(), Change{Action: Delete, Map: t.Name, Key: g.hostKey(t, number)})
		}
	}
}

// declareInner returns the names of new maps that t can hold, if it is a map of maps.
func (g *generator) declareInner(t *table) (names []string) {
	if t.inner == nil {
		return nil
	}
	for range g.between(1, 3) {
		inner, maker := *t.inner, t.Name
		inner.MapSpec = new(*t.InnerMap)
		// One that is declared has a handle of its own, and need not have the template's capacity.
		if g.percent(35) {
			if maker = ""; !isHuge(inner.MapSpec) {
				inner.MaxEntries = uint32(g.between(1, 12))
			}
		}
		g.declare(&inner, maker)
		names = append(names, inner.Name)
	}
	return names
}
