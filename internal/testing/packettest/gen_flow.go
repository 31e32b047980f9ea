package packettest

import (
	"math"

	"github.com/cilium/ebpf"
)

// This file writes branches, loops and every kind of call of the guest's own code.

// maxLoops is the most iterations that bpf_loop and an iterator allow.
const maxLoops = 8 << 20

func (g *generator) branch() {
	other, done, before := g.label(), g.label(), g.f.loaded
	g.sometimes(other)
	g.block(g.between(1, 2), moves)
	g.emit("goto %s; %s:", done, other)
	first := g.f.loaded
	g.f.loaded = before
	g.block(g.random.IntN(2), moves)
	g.place(done)
	g.f.loaded = g.f.loaded && first
}

// repeat ends a loop whose count is in a slot.
func (g *generator) repeat(counter, iterations int, again string) {
	g.reload("r1", counter)
	g.emit("r1 += 1")
	g.spill(counter, "r1")
	g.emit("if r1 < %d goto %s", iterations, again)
}

// body writes the statements of a loop, which may find the pointers as an earlier iteration left them.
func (g *generator) body() {
	g.f.loaded = false
	g.block(g.between(1, 2), moves)
	g.f.loaded = false
}

func (g *generator) countedLoop() {
	counter, free := g.slots(1)
	defer free()
	again := g.label()
	g.emit("*(u64 *)%s = 0; %s:", at("r10", counter), again)
	g.body()
	g.repeat(counter, g.between(2, 6), again)
}

// indexedByte uses the packet's bytes at the offset in r4, as the body of most loops does.
func (g *generator) indexedByte() {
	skip, size := g.label(), pick(g, 1, 1, 2, 4)
	g.emit("r4 &= 0xfff; r3 = r$data; r3 += r4")
	g.check("r3", size, skip)
	g.access("r3", 0, size, true)
	g.place(skip)
}

// iterator is bpf_for.
func (g *generator) iterator() {
	state, free := g.slots(1)
	defer free()
	again, done := g.label(), g.label()
	call := func(helper string) {
		g.address("r1", state)
		g.emit("call %s", helper)
	}
	start := pick[int64](g, 0, 0, 0, 0, 1, 14, -3, math.MaxInt32-6, math.MinInt32)
	g.constant("r2", start)
	g.argument("r3", of(start+1, start+3, start+6), start, start-1, start+maxLoops+1)
	g.ignoredHalf("r3")
	call("bpf_iter_num_new")
	g.mix("r0")
	g.place(again)
	call("bpf_iter_num_next")
	g.emit("if r0 == 0 goto %s; r4 = *(u32 *)(r0 + 0)", done)
	g.mix("r4")
	if g.errs(BadIterator) {
		g.misuseIterator(state)
	}
	if g.f.limit >= repoints && g.percent(50) {
		g.f.loaded = false
		g.pointers()
		g.indexedByte()
	}
	if g.body(); g.percent(20) {
		g.sometimes(done)
	}
	g.emit("goto %s; %s:", again, done)
	if call("bpf_iter_num_destroy"); g.percent(20) {
		g.touch("r10", state, 8, false)
	}
}

func (g *generator) misuseIterator(state int) {
	switch g.random.IntN(4) {
	case 0:
		g.emit("r1 = r4; r1 += 1; *(u32 *)(r0 + 0) = r1")
	case 1:
		g.emit("*(u32 *)%s = r4", at("r10", state+4))
	case 2:
		g.address("r1", state)
		g.emit("call %s; r4 = 0", pick(g, "bpf_iter_num_destroy", "bpf_iter_num_next"))
	default:
		g.address("r1", pick(g, -7, -4, 0, -513))
		g.emit("r2 = 0; r3 = 1; call %s; r4 = 0", pick(g, "bpf_iter_num_new", "bpf_iter_num_next", "bpf_iter_num_destroy"))
	}
}

// The words of the struct that a callback is given.
const (
	sharedContext = 8 * iota
	sharedSum
	sharedData
	sharedEnd
)

// loop calls bpf_loop with the count in r1 and the flags in r4. The callback starts with the iteration in r4.
func (g *generator) loop(limit effect, body func()) {
	shared, free := g.slots(4)
	defer free()
	passes, mayStop := g.f.loaded && limit < moves && g.percent(70), g.percent(40)
	callback := g.callee(limit, func(string) {
		own, _ := g.slots(1)
		g.spill(own, "r2")
		g.emit("r4 = r1; r$ctx = *(u64 *)(r2 + %d); r$sum = *(u64 *)(r2 + %d)", sharedContext, sharedSum)
		if g.f.loaded = passes; passes {
			g.emit("r$data = *(u64 *)(r2 + %d); r$end = *(u64 *)(r2 + %d)", sharedData, sharedEnd)
		}
		g.mix("r4")
		body()
		g.place(g.f.out)
		g.reload("r2", own)
		if g.emit("*(u64 *)(r2 + %d) = r$sum; r0 = 0", sharedSum); mayStop {
			on := g.label()
			g.emit("if r$sum & 0x300 goto %s", on)
			g.constant("r0", pick[int64](g, 1, 1, 1, 2, -1, 1<<32))
			g.place(on)
		}
		g.emit("exit")
	})
	g.spill(shared+sharedContext, "r$ctx")
	if g.spill(shared+sharedSum, "r$sum"); passes {
		g.spill(shared+sharedData, "r$data")
		g.spill(shared+sharedEnd, "r$end")
	}
	g.address("r3", shared)
	g.emit("r2 = %s ll; call bpf_loop", callback)
	g.reload("r$sum", shared+sharedSum)
	g.mix("r0")
	g.f.loaded = g.f.loaded && min(limit, g.f.limit) < moves
}

func (g *generator) callbackLoop() {
	simple := g.percent(50)
	switch {
	case g.percent(25):
		g.number("r1", 7)
	case simple:
		g.argument("r1", of(4, 16, 40, 100), 0, maxLoops+1, -1)
	default:
		g.argument("r1", of(1, 2, 3, 5), 0, maxLoops+1, -1)
	}
	g.ignoredHalf("r1")
	g.argument("r4", of(0), 0, 0, 1, 1<<32)
	g.loop(pick(g, repoints, repoints, moves), func() {
		if simple || g.percent(40) {
			g.pointers()
			g.indexedByte()
		}
		if !simple {
			g.block(g.between(1, 2), moves)
		}
	})
}

// callWith calls a new function with the context and the sum, and with the packet's ends if they are at hand.
func (g *generator) callWith(limit effect, body func()) {
	passes := g.f.loaded && g.percent(60)
	name := g.callee(limit, func(string) {
		g.emit("r$ctx = r1; r$sum = r2")
		if g.f.loaded = passes; passes {
			g.emit("r$data = r3; r$end = r4")
		}
		body()
		g.emit("%s:; r0 = r$sum; exit", g.f.out)
	})
	stays := min(limit, g.f.limit) < moves
	// A function with two callers is harder to specialise than one with one.
	for range pick(g, 1, 1, 2) {
		if g.emit("r1 = r$ctx; r2 = r$sum"); passes && stays {
			g.emit("r3 = r$data; r4 = r$end")
		} else if passes {
			g.field("r3", g.layout.data)
			g.field("r4", g.layout.end)
		}
		g.call(name)
	}
	g.f.loaded = g.f.loaded && stays
}

func (g *generator) subprogram() {
	if g.f.limit >= repoints && g.percent(30) {
		g.splitAccess()
		return
	}
	g.callWith(pick(g, repoints, moves), func() { g.block(g.between(1, 3), moves) })
}

// splitAccess puts a check in one function and its access in another.
func (g *generator) splitAccess() {
	g.pointers()
	done, size := g.label(), g.between(1, 40)
	if g.percent(50) {
		g.check("r$data", size, done)
		g.emit("r1 = r$data; r2 = r$sum")
		g.call(g.callee(repoints, func(string) {
			g.emit("r$data = r1; r$sum = r2")
			g.access("r$data", 0, size, true)
			g.emit("r0 = r$sum; exit")
		}))
	} else {
		g.emit("r1 = r$ctx; call %s; if r0 == 0 goto %s; r3 = r0", g.callee(repoints, func(string) {
			g.emit("r$ctx = r1; r$sum = 0; r0 = 0")
			g.pointers()
			g.check("r$data", size, g.f.out)
			g.emit("r0 = r$data; %s:; exit", g.f.out)
		}), done)
		g.access("r3", 0, size, true)
	}
	g.place(done)
}

// elsewhere writes body in a subprogram or a callback, out of its caller's sight.
func (g *generator) elsewhere(body func()) {
	if g.percent(60) {
		g.callWith(moves, body)
		return
	}
	g.emit("r1 = %d; r4 = 0", g.between(1, 2))
	g.loop(moves, body)
}

func (g *generator) tailCall() {
	if g.jumps == nil {
		g.jumps = g.table(ebpf.ProgramArray)
	}
	skip := g.label()
	if g.percent(50) {
		g.sometimes(skip)
	}
	if g.percent(70) { // the sum would be lost with the registers
		g.emit("r1 = globals ll; r2 = *(u64 *)(r1 + 16); r2 *= 31; r2 += r$sum; *(u64 *)(r1 + 16) = r2")
	}
	g.index("r3", g.jumps)
	g.handle("r2", g.jumps)
	g.emit("r1 = r$ctx")
	g.call("bpf_tail_call")
	g.place(skip)
}

// badCallback gives bpf_loop something that is not a function, or a function that recurses without end.
func (g *generator) badCallback() {
	g.errs(BadCallback)
	recursion := g.callee(repoints, func(name string) {
		g.emit(pick(g, "r1 = 1; r2 = %s ll; r3 = 0; r4 = 0; call bpf_loop; exit", "call %s; exit"), name)
	})
	g.emit("r1 = %d; r2 = %s ll; r3 = 0; r4 = 0", pick(g, 0, 1, 1, 1), recursion)
	if g.percent(50) {
		g.emit("%s", pick(g, "r2 += 8", "r2 += 1", "r2 = 0", "r2 = r10"))
	}
	g.call("bpf_loop")
}

// endless does what no budget here pays for, at times with a lock or a record in hand.
func (g *generator) endless() {
	g.errs(Endless)
	body := pick(g, g.askMachine, g.lookUp, g.update, g.copyBytes, g.checksum, g.lock, g.reserve, g.resize)
	if g.percent(50) {
		g.emit("r1 = %d; r4 = 0", maxLoops)
		g.loop(moves, body)
		return
	}
	again := g.label()
	g.place(again)
	body()
	g.emit("if r10 != 0 goto %s", again)
}
