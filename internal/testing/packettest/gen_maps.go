package packettest

import "github.com/cilium/ebpf"

// This file writes look-ups, updates and deletions.

// The flags of an update.
const (
	updateAny     = 0
	updateNoExist = 1
	updateExist   = 2
	updateLocked  = 4
)

// withMap writes body for the map of values that t is or leads to. It may jump to done.
func (g *generator) withMap(t *table, body func(t target, done string)) {
	slot, free := g.slots(1)
	defer free()
	done := g.label()
	body(g.reach(t, slot, done), done)
	g.place(done)
}

// find leaves a value in r0, or jumps to absent.
func (g *generator) find(t target, key int, absent string) {
	g.keyed(t, key)
	g.emit("call bpf_map_lookup_elem")
	g.nullCheck(absent)
}

func (g *generator) nullCheck(absent string) {
	if g.errs(ShownAddress) {
		g.mix("r0")
	}
	switch {
	case g.errs(NoNullCheck):
	case g.percent(75):
		g.emit("if r0 == 0 goto %s", absent)
	default:
		g.emit("if r0 != 0 goto %s; goto %s; %[1]s:", g.label(), absent)
	}
}

func (g *generator) lookUp() {
	t, mustWrite := (*table)(nil), g.mistake == ReadOnlyMap || g.mistake == Unaligned
	if mustWrite {
		t = g.writableTable(keyedTypes...)
	} else {
		t = g.table(keyedTypes...)
	}
	g.withMap(t, func(t target, done string) {
		if t.slot == 0 && g.percent(8) { // the key is in the packet
			g.field("r3", g.layout.data)
			g.field("r4", g.layout.end)
			g.checkAgainst("r3", "r4", int(t.KeySize), done)
			g.emit("r2 = r3; r1 = %s ll; call bpf_map_lookup_elem", t.Name)
			g.nullCheck(done)
		} else {
			g.find(t, g.key(t.table, g.keyNumber(t.table), false), done)
		}
		if g.percent(25) {
			g.holdAcrossLookUp(t)
		}
		if g.emit("r3 = r0"); mustWrite {
			g.touch("r3", int(t.ValueSize)-1, 1, true)
		}
		g.useValue(t)
	})
}

// largeValue uses a value that the stack could not hold, as programs do for scratch space.
func (g *generator) largeValue() {
	large := g.define(pick(g, valueTypes...))
	large.ValueSize, large.Value = uint32(pick(g, 256, 1000, 4096, 4097, g.between(bufferSize+1, 5000))), nil
	large.MaxEntries, large.mask = uint32(g.between(1, 4)), 3
	g.declare(large, "")
	g.withMap(large, func(t target, done string) {
		g.find(t, g.key(t.table, g.keyNumber(t.table), false), done)
		g.emit("r3 = r0")
		g.useValue(t)
	})
}

// lookUpOnCPU uses the value of any CPU, or of one that there is not.
func (g *generator) lookUpOnCPU() {
	g.withMap(g.table(ebpf.PerCPUArray, ebpf.PerCPUHash, ebpf.LRUCPUHash), func(t target, done string) {
		g.keyed(t, g.key(t.table, g.keyNumber(t.table), false))
		g.argument("r3", of(0, int64(g.CPUs-1)), int64(g.CPUs), -1, 1<<32)
		g.emit("call bpf_map_lookup_percpu_elem")
		g.nullCheck(done)
		g.emit("r3 = r0")
		g.useValue(t)
	})
}

// holdAcrossLookUp keeps r0 while it looks up another key, which may turn out to be the same.
func (g *generator) holdAcrossLookUp(t target) {
	slot, free := g.slots(1)
	defer free()
	absent, differs := g.label(), g.label()
	g.spill(slot, "r0")
	g.find(t, g.key(t.table, g.keyNumber(t.table), false), absent)
	g.reload("r3", slot)
	g.emit("if r0 != r3 goto %s; r$sum += 1; %[1]s:", differs)
	g.access("r0", t.firstFree(), int(t.ValueSize), t.writable())
	g.place(absent)
	g.reload("r0", slot)
}

// useValue works on the value at r3.
func (g *generator) useValue(t target) {
	low, size := t.firstFree(), int(t.ValueSize)
	aligned := (low + 7) &^ 7
	switch n := g.random.IntN(100); {
	case g.errs(ValueOverrun):
		g.overrun(size, t.writable())
	case g.errs(Unaligned):
		g.emit("lock *(u32 *)(r3 + %d) += w$sum", g.between(1, 3))
	case n < 25 && t.writable() && aligned+8 <= size:
		g.emit("r1 = 1; lock *(u64 *)(r3 + %d) += r1", aligned)
	case n < 35 && t.writable() && low+4 <= size:
		g.emit("w1 = w$sum; w1 = atomic_fetch_add((u32 *)(r3 + %d), w1)", low)
		g.mix("r1")
	case n < 50 && size-low > 4:
		g.number("r1", 3)
		g.emit("r3 += r1")
		g.access("r3", low, size-3, t.writable())
	case n < 58 && t.writable():
		g.emit("r3 += %d; r1 = r$ctx; r2 = %d; r4 = %d", low, g.random.IntN(20), size-low)
		g.call(g.byFamily("bpf_xdp_load_bytes", "bpf_skb_load_bytes"))
	case n < 66 && t.writable(): // it is copied to another key, or to its own
		g.emit("r5 = r3")
		key := g.key(t.table, g.keyNumber(t.table), true)
		g.keyed(t, key)
		g.emit("r3 = r5; r4 = %d", updateAny)
		g.call("bpf_map_update_elem")
	default:
		g.access("r3", low, size, t.writable())
	}
}

// overrun goes just outside the size bytes at r3, or into the padding after them.
func (g *generator) overrun(size int, writable bool) {
	switch width := pick(g, 1, 2, 4, 8); g.random.IntN(5) {
	case 0:
		g.touch("r3", -pick(g, 1, width), width, writable && g.percent(50))
	case 1:
		g.number("r1", 7)
		g.emit("r3 += r1")
		g.touch("r3", size-width-3, width, writable && g.percent(50))
	case 2:
		g.emit("r1 = 0; r2 = 0; r4 = %d; r5 = 0", size+1)
		g.call("bpf_csum_diff")
	case 3:
		g.touch("r3", pick(g, (size+7)&^7, size+64, 4096), width, writable && g.percent(50))
	default:
		g.access("r3", 0, size+1, writable)
	}
}

// store updates the key at an offset with what is in the buffer.
func (g *generator) store(t target, key int, usual []int64, edges ...int64) {
	g.keyed(t, key)
	g.pointer("r3", bufferAt, int(t.ValueSize))
	g.argument("r4", usual, edges...)
	g.call("bpf_map_update_elem")
}

func (g *generator) update() {
	g.withMap(g.writableTable(keyedTypes...), func(t target, _ string) {
		usual := of(updateAny, updateAny, updateNoExist, updateExist)
		if t.firstFree() > 0 {
			usual = append(usual, updateLocked, updateLocked|updateExist, updateLocked|updateNoExist)
		}
		g.fill(int(t.ValueSize))
		for range pick(g, 1, 1, 2, 3) {
			g.store(t, g.key(t.table, g.keyNumber(t.table), true), usual, 3, updateLocked, updateLocked|3, 8, 1<<32, -1)
		}
	})
}

func (g *generator) remove() {
	g.withMap(g.writableTable(keyedTypes...), func(t target, _ string) {
		g.keyed(t, g.key(t.table, g.keyNumber(t.table), true))
		g.call("bpf_map_delete_elem")
	})
}

// lookUpOrAdd is how programs count flows: one key serves three calls, and two pointers meet.
func (g *generator) lookUpOrAdd() {
	g.withMap(g.writableTable(keyedTypes...), func(t target, done string) {
		key, absent, found := g.key(t.table, g.keyNumber(t.table), true), g.label(), g.label()
		g.find(t, key, absent)
		g.emit("goto %s; %s:", found, absent)
		g.fill(int(t.ValueSize))
		g.store(t, key, of(updateNoExist, updateAny))
		g.find(t, key, done)
		g.emit("%s:; r3 = r0", found)
		g.useValue(t)
	})
}

// eachKey writes a loop whose body has a new key at an offset on each iteration.
func (g *generator) eachKey(t target, iterations int, body func(key, counter int)) {
	counter, free := g.slots(1)
	defer free()
	again := g.label()
	g.emit("*(u64 *)%s = 0; %s:", at("r10", counter), again)
	g.reload("r3", counter)
	body(g.key(t.table, -1, true), counter)
	g.repeat(counter, iterations, again)
}

// manyLookUps holds pointers to more than 16 values at once, and then uses them all.
func (g *generator) manyLookUps() {
	const held = asideSize / 8
	roomy := func(t *table) bool { return t.mask >= held && t.MaxEntries >= held && t.writable() }
	t := target{table: g.tableWhere(roomy, func(t *table) {
		t.mask, t.MaxEntries, t.Flags = 31, 40, t.Flags&^readOnlyProg
	}, append(hashTypes[:len(hashTypes):len(hashTypes)], ebpf.LPMTrie)...)}
	g.fill(min(int(t.ValueSize), 8))
	element := func(counter int) {
		g.reload("r1", counter)
		g.emit("r1 <<= 3; r2 = r10; r2 += r1")
	}
	g.eachKey(t, held, func(key, counter int) {
		g.store(t, key, of(updateNoExist))
		g.keyed(t, key)
		g.emit("call bpf_map_lookup_elem")
		element(counter)
		g.emit("*(u64 *)%s = r0", at("r2", asideAt))
	})
	g.eachKey(t, held, func(key, counter int) {
		absent, differs := g.label(), g.label()
		g.find(t, key, absent)
		element(counter)
		g.emit("r3 = *(u64 *)%s; if r3 != r0 goto %s; r$sum += 1; %[2]s:; if r3 == 0 goto %s", at("r2", asideAt), differs, absent)
		g.access("r3", t.firstFree(), int(t.ValueSize), true)
		g.place(absent)
	})
}

// staleValue uses a value after its entry has been deleted, replaced or evicted, and perhaps reused.
func (g *generator) staleValue() {
	g.errs(StaleValue)
	g.withMap(g.writableTable(keyedTypes...), func(t target, done string) {
		slot, free := g.slots(1)
		defer free()
		key := g.key(t.table, g.keyNumber(t.table), true)
		g.fill(int(t.ValueSize))
		g.store(t, key, of(updateNoExist))
		g.find(t, key, done)
		g.spill(slot, "r0")
		g.emit("r$sum += 1")
		g.fill(min(int(t.ValueSize), 8))
		switch g.random.IntN(3) {
		case 0:
			g.keyed(t, key)
			g.call("bpf_map_delete_elem")
		case 1:
			g.store(t, key, of(updateAny, updateExist))
		}
		if g.percent(70) {
			g.eachKey(t, pick(g, 1, 2, 8, 20), func(key, _ int) { g.store(t, key, of(updateAny)) })
		}
		g.reload("r3", slot)
		g.access("r3", t.firstFree(), int(t.ValueSize), true)
		g.find(t, g.key(t.table, g.keyNumber(t.table), false), done)
		g.access("r0", t.firstFree(), int(t.ValueSize), false)
	})
}
