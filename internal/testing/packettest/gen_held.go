package packettest

import (
	"math"

	"github.com/cilium/ebpf"
)

// This file writes uses of what a run must give back: spin locks and ring buffer records.

func (g *generator) lock() {
	slot, free := g.slots(1)
	defer free()
	if g.percent(20) {
		g.emit("r0 = globals ll")
		g.spill(slot, "r0")
		g.locked(slot, 0, globalsSize-8, func() {})
		return
	}
	hasLock := func(t *table) bool { return t.firstFree() > 0 && t.writable() }
	t := g.tableWhere(hasLock, func(t *table) { t.Flags &^= readOnlyProg; g.addLock(t) }, ebpf.Array, ebpf.Hash)
	g.withMap(t, func(t target, done string) {
		key := g.key(t.table, g.keyNumber(t.table), false)
		g.find(t, key, done)
		g.spill(slot, "r0")
		g.locked(slot, t.firstFree()-4, int(t.ValueSize), func() {
			if g.percent(40) {
				g.keyed(t, key)
				g.call("bpf_map_delete_elem")
			}
			g.store(t, key, of(updateLocked, updateAny))
		})
	})
}

// locked works under the lock at an offset in the value that a slot points to.
// change writes code that changes the value's entry.
func (g *generator) locked(slot, offset, size int, change func()) {
	call := func(helper string, delta int) {
		g.reload("r1", slot)
		g.emit("r1 += %d; call %s", offset+delta, helper)
	}
	lock, unlock := func() { call("bpf_spin_lock", 0) }, func() { call("bpf_spin_unlock", 0) }
	work := func() {
		g.reload("r3", slot)
		g.access("r3", offset+4, size, true)
	}
	steps := []func(){lock, work, unlock}
	if g.errs(LockMisuse) {
		word := func(write bool) func() {
			return func() { g.reload("r3", slot); g.touch("r3", offset, 4, write) }
		}
		steps = pick(g,
			[]func(){lock, work},
			[]func(){work, unlock},
			[]func(){lock, lock},
			[]func(){lock, unlock, unlock},
			[]func(){lock, func() { call("bpf_spin_unlock", 4) }},
			[]func(){func() { call("bpf_spin_lock", pick(g, 1, 2, size-offset, (size-offset)&^3)) }},
			[]func(){func() { g.address("r1", bufferAt); g.emit("call bpf_spin_lock") }},
			[]func(){lock, word(false), word(true), unlock, word(false)},
			[]func(){word(true), lock, unlock},
			[]func(){lock, change, work, unlock},
			[]func(){lock, g.tailCall, unlock},
			[]func(){lock, func() { g.emit("r1 = 0; r1 = *(u8 *)(r1 + 0)") }, unlock},
		)
	}
	for _, step := range steps {
		step()
	}
}

// reserve writes a record in place. Records are at times large, so that rings fill.
func (g *generator) reserve() {
	slot, free := g.slots(1)
	defer free()
	t, done := g.table(ebpf.RingBuf), g.label()
	size := pick(g, 1, 4, 8, 12, 16, 24, 33, 64, 1000, 2040)
	if g.percent(15) {
		whole := int64(t.MaxEntries)
		g.argument("r2", of(0, whole-24, whole-16, whole-15, whole-8, whole), 1<<30, 1<<32|8, -1, -8, math.MinInt64)
		size = 0
	} else {
		g.emit("r2 = %d", size)
	}
	g.argument("r3", of(0), 0, 0, 1, 1<<32)
	g.handle("r1", t)
	g.emit("call bpf_ringbuf_reserve")
	g.nullCheck(done)
	g.spill(slot, "r0")
	write := func() {
		if g.reload("r3", slot); size > 0 {
			g.access("r3", 0, size, true)
			g.touch("r3", 0, 1, true)
		}
	}
	finish := func(delta int) {
		g.reload("r1", slot)
		g.emit("r1 += %d; r2 = %d; call %s", delta, pick(g, 0, 0, 1, 2), pick(g, "bpf_ringbuf_submit", "bpf_ringbuf_submit", "bpf_ringbuf_discard"))
	}
	write()
	if g.errs(RecordMisuse) {
		g.misuseRecord(slot, size, write, finish)
	} else {
		if g.f.slots < 64 && g.percent(25) { // another record is finished first
			pick(g, g.reserve, g.output)()
			write()
		}
		finish(0)
	}
	g.place(done)
}

func (g *generator) misuseRecord(slot, size int, write func(), finish func(delta int)) {
	switch g.random.IntN(7) {
	case 0: // it is leaked
	case 1:
		finish(0)
		finish(0)
	case 2:
		finish(0)
		if g.percent(50) {
			g.reserve()
		}
		write()
	case 3:
		finish(pick(g, 1, 8, -8))
	case 4:
		g.reload("r3", slot)
		g.overrun(size, true)
		finish(0)
	case 5:
		g.elsewhere(g.tailCall)
		write()
		finish(0)
	default: // many are leaked, and then the first is finished
		counter, free := g.slots(1)
		defer free()
		again := g.label()
		g.emit("*(u64 *)%s = 0; %s:", at("r10", counter), again)
		g.emit("r1 = %s ll; r2 = 8; r3 = 0; call bpf_ringbuf_reserve", g.table(ebpf.RingBuf).Name)
		g.repeat(counter, pick(g, 5, 20, 300), again)
		write()
		finish(0)
	}
}

// output sends a record from the stack, or the whole packet, and may ask how far the ring has come.
func (g *generator) output() {
	t := g.table(ebpf.RingBuf)
	if g.mistake == "" && g.percent(30) {
		g.length("r3", 0)
		g.field("r2", g.layout.data)
	} else {
		size := pick(g, 0, 1, 4, 8, 13, 16, 40, bufferSize)
		g.fill(min(size, 40))
		g.pointer("r2", bufferAt, size)
		if g.emit("r3 = %d", size); g.errs(BadPointer) {
			g.constant("r3", pick[int64](g, 1-bufferAt, 1<<32, -1))
		}
	}
	g.argument("r4", of(0, 0, 1, 2), 3, 4, 1<<32)
	g.handle("r1", t)
	if g.call("bpf_ringbuf_output"); g.percent(25) {
		g.argument("r2", of(0, 1, 2, 3), 4, 1<<32)
		g.handle("r1", t)
		g.call("bpf_ringbuf_query")
	}
}
