package packettest

import (
	"slices"

	"github.com/cilium/ebpf"
)

// This file makes the keys and handles that a call of a map's helper needs.

// scale returns what a key's number is multiplied by. In a trie it goes in the high bits of its byte.
func (t *table) scale() int {
	switch {
	case t.isArray() && isHuge(t.MapSpec):
		return int(hugeStep(t.MapSpec))
	case t.Type == ebpf.LPMTrie:
		return 256 / (t.mask + 1)
	}
	return 1
}

// hostKey returns the key with a number. In a trie it has one of a few lengths of prefix.
func (g *generator) hostKey(t *table, number int) []byte {
	if t.indexed() {
		key := make([]byte, 4)
		g.order().PutUint32(key, uint32(number*t.scale()))
		return key
	}
	key := slices.Clone(t.template)
	key[t.varying] = byte(number * t.scale())
	if t.Type == ebpf.LPMTrie {
		before, all := 8*(t.varying-4), 8*(len(key)-4)
		g.order().PutUint32(key, uint32(pick(g, 0, before, before+1, before+2, before+3, before+3, before+8, all, all, g.between(0, all))))
	}
	return key
}

// index sets a register to a slot of an indexed map, or to one just past them.
func (g *generator) index(register string, t *table) {
	if g.percent(45) {
		g.number(register, t.mask)
	} else {
		last := int64(t.MaxEntries) - 1
		g.argument(register, of(0, min(1, last), last), last+1, -1, 1<<29, 1<<31)
	}
	g.ignoredHalf(register)
}

// keyNumber chooses a key: it sets r3 to its number and returns -1, or returns a constant number.
func (g *generator) keyNumber(t *table) int {
	// A mistake in the use of a value is wasted on a key that is absent.
	if len(t.initial) > 0 && (g.percent(20) || g.mistake != "" && g.percent(50)) {
		return pick(g, t.initial...)
	}
	if g.percent(25) {
		return g.random.IntN(t.mask + 1)
	}
	g.number("r3", t.mask)
	return -1
}

// key builds a key at the top of the frame, as clang does a struct, and returns its
// offset. number is as keyNumber returns it. It uses r1 and r3.
func (g *generator) key(t *table, number int, exact bool) int {
	size := int(t.KeySize)
	offset := pick(g, -size, -size&^7, -size&^7, -size&^7-8, -size-g.between(1, 7))
	if number < 0 && t.scale() > 1 {
		g.emit("r3 *= %d", t.scale())
	}
	if t.indexed() && number < 0 {
		g.emit("*(u32 *)%s = r3", at("r10", offset))
		return offset
	}
	key := g.hostKey(t, max(number, 0))
	switch {
	case t.indexed() && g.percent(15):
		g.order().PutUint32(key, pick(g, t.MaxEntries-1, t.MaxEntries, 1<<29, 1<<31, 1<<32-1))
	case t.Type == ebpf.LPMTrie && (!exact || g.percent(30)):
		all := uint32(8 * (size - 4))
		g.order().PutUint32(key, pick(g, all, all, all, all, all, all, all, all-1, all+1, g.order().Uint32(key)))
	}
	if !t.indexed() && g.percent(8) {
		key[g.random.IntN(size)] ^= 1 << g.random.IntN(8)
	}
	if g.percent(20) { // zeroed first, as an initialiser does
		for i := offset &^ 7; i < offset+size; i += 8 {
			g.emit("*(u64 *)%s = 0", at("r10", i))
		}
	}
	var pieces [][2]int
	for i := 0; i < size; i += pieces[len(pieces)-1][1] {
		pieces = append(pieces, [2]int{i, g.width(size - i)})
	}
	for _, i := range g.random.Perm(len(pieces)) {
		start, width := pieces[i][0], pieces[i][1]
		varying := t.varying - start
		if number >= 0 || varying >= width {
			varying = -1
		}
		g.piece(offset+start, key[start:][:width], varying)
	}
	return offset
}

// piece stores part of a key, with r3 in one of its bytes unless that is negative.
func (g *generator) piece(offset int, data []byte, varying int) {
	shift := func(i int) int {
		if g.BigEndian {
			return 8 * (len(data) - 1 - i)
		}
		return 8 * i
	}
	var value int64
	for i, b := range data {
		value |= int64(b) << shift(i)
	}
	if varying < 0 && len(data) < 8 && g.percent(50) {
		g.emit("*(u%d *)%s = %d", 8*len(data), at("r10", offset), int32(value))
		return
	}
	if g.constant("r1", value); varying >= 0 {
		g.emit("r3 <<= %d; r1 |= r3", shift(varying))
	}
	g.emit("*(u%d *)%s = r1", 8*len(data), at("r10", offset))
}

// handle sets a register to a map, unless it is to be a wrong one.
func (g *generator) handle(register string, t *table) {
	g.emit("%s = %s ll", register, t.Name)
	if !g.errs(WrongMap) {
		return
	}
	right := g.label()
	if g.percent(50) {
		g.sometimes(right)
	}
	switch g.random.IntN(6) {
	case 0:
		g.emit("%s += %d", register, pick(g, 1, 4, 8, -8, 64, 1<<20))
	case 1:
		g.emit("%s = %s", register, pick(g, "0", "r10", "r$ctx", "globals ll"))
	case 2:
		g.emit("%s = %s ll", register, g.table(ebpf.RingBuf, ebpf.ProgramArray, ebpf.DevMap, ebpf.ArrayOfMaps).Name)
	default:
		g.emit("%s = %s ll", register, g.table(keyedTypes...).Name)
	}
	g.place(right)
}

// A target is a map that holds values, as a program reaches it: by name, or by a handle that it has spilled.
type target struct {
	*table
	slot int // or 0
}

// reach looks up the inner map if t is a map of maps, and jumps to absent without one.
// The slot must be free.
func (g *generator) reach(t *table, slot int, absent string) target {
	if t.inner == nil {
		if twin := g.twin(t); twin != t { // one call site, for either of two maps
			chosen := g.label()
			g.emit("r1 = %s ll", t.Name)
			g.sometimes(chosen)
			g.emit("r1 = %s ll; %s:", twin.Name, chosen)
			g.spill(slot, "r1")
			return target{t, slot}
		}
		return target{table: t}
	}
	g.keyed(target{table: t}, g.key(t, g.keyNumber(t), false))
	if g.emit("call bpf_map_lookup_elem"); !g.percent(50) || !g.errs(NoNullCheck) {
		g.emit("if r0 == 0 goto %s", absent)
	}
	g.spill(slot, "r0")
	return target{t.inner, slot}
}

// twin returns t, or now and then a new map like it.
func (g *generator) twin(t *table) *table {
	if len(g.Maps) > 6 || !g.percent(6) {
		return t
	}
	twin := *t
	twin.MapSpec, twin.initial = new(*t.MapSpec), nil
	g.declare(&twin, "")
	return &twin
}

// keyed sets r1 to a map, and r2 to the key at an offset.
func (g *generator) keyed(t target, key int) {
	if t.slot != 0 {
		g.reload("r1", t.slot)
	} else {
		g.handle("r1", t.table)
	}
	if (t.inner == nil || g.percent(40)) && g.errs(BadKey) {
		g.badPointer("r2", int(t.KeySize))
	} else {
		g.address("r2", key)
	}
}
