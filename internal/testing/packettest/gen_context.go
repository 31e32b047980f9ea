package packettest

import (
	"fmt"

	"github.com/bpfvm/bpfvm"
)

// This file writes uses and abuses of the context.

// contextField uses a field that says nothing of where the packet is, or reads one that does.
func (g *generator) contextField() {
	switch n := g.random.IntN(100); {
	case n < 15 && !g.isXDP():
		const network, link = -0x10_0000, -0x20_0000
		offset := fmt.Sprint(pick(g, 0, 0, network, link) + g.random.IntN(24))
		if g.percent(30) {
			g.emit("r2 = %s", offset)
			offset = "r2"
		}
		g.emit("r0 = *(u%d *)skb[%s]", pick(g, 8, 16, 32), offset)
		g.mix("r0")
	case n < 35:
		g.field("r2", g.layout.end)
		g.field("r1", pick(g, g.layout.data, g.layout.meta))
		g.emit("r2 -= r1")
		g.mix("r2")
	case n < 50 && g.layout.length >= 0:
		g.touch("r$ctx", g.layout.length, pick(g, 1, 2, 4), false)
	default:
		g.touch("r$ctx", pick(g, g.layout.plain...), pick(g, 1, 2, 4, 4), !g.isXDP() && g.percent(50))
	}
}

// overwriteContext changes where the context says that the packet is, and then believes it.
func (g *generator) overwriteContext() {
	g.errs(WrittenContext)
	if g.percent(50) {
		g.headers()
	}
	slot, free := g.slots(1)
	defer free()
	again := g.label()
	switch g.random.IntN(6) {
	case 0:
		g.elsewhere(g.scribble)
	case 1: // between the loads of the two ends
		g.field("r$data", g.layout.data)
		g.scribble()
		g.field("r$end", g.layout.end)
		g.f.loaded = true
		g.headers()
	case 2: // for the next iteration of a loop
		g.emit("*(u64 *)%s = 0; %s:", at("r10", slot), again)
		g.f.loaded = false
		g.headers()
		g.scribble()
		g.repeat(slot, 2, again)
	case 3: // for the next program, or for a helper to put right
		g.scribble()
		pick(g, g.tailCall, g.resize, g.copyBytes)()
	default:
		g.scribble()
	}
	g.f.loaded = false
	pick(g, g.headers, g.headers, g.accessAcross, g.indexedAccess, g.trailerAccess, g.packetLoop, g.metaAccess)()
}

// scribble writes to a field that locates the packet.
func (g *generator) scribble() {
	field := pick(g, g.locators()...)
	g.field("r4", pick(g, field, field, field, g.layout.data, g.layout.end))
	if g.percent(85) {
		g.emit("r4 += %d", pick(g, -300, -16, -4, -1, 0, 1, 1, 4, 16, 64, 300))
	} else {
		g.emit("w4 = %d", pick(g, 0, -1, 1<<31-1))
	}
	g.contextAlias()
	switch n := g.random.IntN(100); {
	case n < 45:
		g.emit("*(u32 *)%s = r4", at("r3", field))
	case n < 55:
		g.emit("*(u%d *)%s = r4", pick(g, 8, 16, 64), at("r3", field-pick(g, 0, 0, min(field, 1), min(field, 4))))
	case n < 62:
		g.emit("r4 = %d; lock *(u32 *)%s += w4", pick(g, -4, 1, 64), at("r3", field))
	case n < 70: // at an offset that only some packets bring to the field
		g.number("r1", 4)
		g.emit("r3 += r1; *(u32 *)%s = r4", at("r3", max(field-4, 0)))
	default:
		g.emit("r3 += %d", field)
		g.scribbleByHelper()
	}
}

// contextAlias points r3 at the context, by a route that may hide where it leads.
func (g *generator) contextAlias() {
	switch g.random.IntN(8) {
	case 0:
		g.constant("r3", int64(bpfvm.ContextAddress))
	case 1:
		g.field("r3", g.layout.meta)
		g.constant("r1", int64(bpfvm.ContextAddress-bpfvm.InputAddress))
		g.emit("r3 += r1")
	case 2:
		g.emit("r1 = r$ctx; r1 -= r10; r3 = r10; r3 += r1")
	case 3:
		g.emit("r1 = globals ll; *(u64 *)(r1 + 56) = r$ctx; r3 = *(u64 *)(r1 + 56)")
	case 4:
		chosen := g.label()
		g.address("r3", asideAt)
		g.sometimes(chosen)
		g.emit("r3 = r$ctx; %s:", chosen)
	default:
		g.emit("r3 = r$ctx")
	}
}

// scribbleByHelper has a helper write at r3, with the value in r4 if it can choose.
func (g *generator) scribbleByHelper() {
	switch g.random.IntN(5) {
	case 0:
		g.emit("r1 = r$ctx; r2 = %d; r4 = %d; call %s", pick(g, 0, 2, 5000), pick(g, 1, 2, 4), g.byFamily("bpf_xdp_load_bytes", "bpf_skb_load_bytes"))
	case 1:
		g.emit("r1 = r3; r2 = r4; r2 += 1; r3 = r2; r3 += 200; call %s", pick(g, "bpf_iter_num_new", "bpf_iter_num_next", "bpf_iter_num_destroy"))
	case 2:
		g.emit("*(u32 *)%s = r4; r1 = r3; r2 = 4", at("r10", bufferAt))
		g.address("r3", bufferAt)
		g.emit("call bpf_probe_read_kernel")
	case 3: // which takes a field that is zero, and leaves 1 in it
		g.emit("*(u32 *)(r3 + 0) = 0; r1 = r3; call bpf_spin_lock")
	default:
		g.emit("*(u32 *)%s = r4; r1 = r3; r3 = 4", at("r10", bufferAt))
		g.address("r2", bufferAt)
		g.emit("call memcpy")
	}
}

// falseContext runs statements with something else in the place of the context.
func (g *generator) falseContext() {
	g.errs(FalseContext)
	slot, free := g.slots(1)
	defer free()
	g.spill(slot, "r$ctx")
	for _, field := range g.locators() {
		g.field("r1", field)
		g.emit("r1 += %d; *(u32 *)%s = r1", pick(g, 0, 0, -4, 1, 40), at("r10", asideAt+field))
	}
	genuine := g.label()
	if g.percent(50) {
		g.sometimes(genuine)
	}
	switch g.random.IntN(8) {
	case 0:
		g.emit("r$ctx += %d", pick(g, 4, -4, 8))
	case 1:
		g.field("r$ctx", g.layout.data)
	case 2:
		g.emit("%s", pick(g, "r$ctx = 0", "r$ctx = globals ll"))
	default:
		g.address("r$ctx", asideAt)
	}
	g.place(genuine)
	g.f.loaded = false
	if g.percent(40) {
		pick(g, g.resize, g.copyBytes, g.tailCall)()
	}
	if g.percent(40) {
		g.elsewhere(g.headers)
	} else {
		g.headers()
	}
	g.reload("r$ctx", slot)
}
