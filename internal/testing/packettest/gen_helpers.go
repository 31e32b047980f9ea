package packettest

import (
	"math"

	"github.com/cilium/ebpf"
)

// This file writes calls of the helpers that work on the packet, or ask about the machine.

func (g *generator) byFamily(xdp, skb string) string {
	if g.isXDP() {
		return xdp
	}
	return skb
}

// length sets a register to the packet's length plus delta. It uses r0.
func (g *generator) length(register string, delta int) {
	g.field(register, g.layout.end)
	g.field("r0", g.layout.data)
	g.emit("%s -= r0; %[1]s += %d", register, delta)
}

// offset sets r2 to where size bytes may lie in the packet.
func (g *generator) offset(size int) {
	switch n := g.random.IntN(100); {
	case n < 20:
		g.length("r2", pick(g, -1, 0, 0, 1)-size)
	case n < 35:
		g.number("r2", pick(g, 14, 62, 63, 127))
	default:
		offset := pick(g, 0, 6, 12, 14, 24, 26, 34, 50, g.between(0, 60))
		g.edges = append(g.edges, offset+size)
		g.argument("r2", of(int64(offset)), -1, -2, 0xfffe, 0xffff, 0x10000, math.MaxInt32, math.MinInt32, int64(-size))
	}
	g.ignoredHalf("r2")
}

// resize moves the packet, and often goes on to write the new header.
func (g *generator) resize() {
	helper := g.resizeSKB
	if g.isXDP() {
		helper = g.resizeXDP
	}
	name := helper()
	g.ignoredHalf("r2")
	g.emit("r1 = r$ctx")
	g.call(name)
	g.f.loaded = false
	if g.percent(20) { // What one move allows depends on those before it.
		g.resize()
		return
	}
	if g.f.limit >= repoints && g.percent(50) {
		done := g.label()
		if g.emit("if r0 != 0 goto %s", g.orOut(done)); name == "bpf_xdp_adjust_meta" {
			g.metaAccess()
		} else {
			pick(g, g.headers, g.headers, g.trailerAccess)()
		}
		g.place(done)
		g.f.loaded = false
	}
}

// resizeXDP sets the arguments after the context, and returns the helper.
func (g *generator) resizeXDP() string {
	const headroom, maxEnd = 216, 3520
	switch n := g.random.IntN(100); {
	case n < 8:
		g.length("r2", pick(g, -1, 0, 1)-ethernetSize)
	case n < 15:
		g.number("r2", 63)
		g.emit("r2 += -40")
	case n < 45:
		g.argument("r2", of(-40, -20, -20, -8, -4, -1, -108, 4, 14, 20), 0, -headroom, -headroom-1, 1-headroom, 5000, math.MinInt32, math.MaxInt32)
	case n < 55:
		g.length("r2", pick(g, -1, 0, 1)-pick(g, ethernetSize, maxEnd))
		g.emit("r2 = -r2")
		return "bpf_xdp_adjust_tail"
	case n < 75:
		g.argument("r2", of(-30, -8, -1, 1, 4, 20, 64, 300), 0, maxEnd, -5000, math.MinInt32, math.MaxInt32)
		return "bpf_xdp_adjust_tail"
	default:
		g.argument("r2", of(-4, -4, -8, -16, -32, 4), 0, -1, -6, 8, -headroom, -headroom-4, -256, math.MinInt32)
		return "bpf_xdp_adjust_meta"
	}
	return "bpf_xdp_adjust_head"
}

// resizeSKB is like resizeXDP.
func (g *generator) resizeSKB() string {
	const maxLength, encapIPv4, encapIPv6, encapUDP, decapIPv4 = 16064, 2, 4, 16, 128
	switch n := g.random.IntN(100); {
	case n < 20:
		g.argument("r2", of(1, 4, 14, 20, 40, 300), 0, -1, maxLength-100, maxLength, math.MaxInt32)
		g.argument("r3", of(0), 0, 1, 1<<32)
		return "bpf_skb_change_head"
	case n < 45:
		if g.percent(50) {
			g.length("r2", pick(g, -20, -1, 0, 1, 20, 300))
		} else {
			g.argument("r2", of(14, 20, 34, 60, 100, 200), 0, 13, -1, maxLength, maxLength+1)
		}
		g.argument("r3", of(0), 0, 1, 1<<32)
		return "bpf_skb_change_tail"
	case n < 75:
		g.argument("r2", of(-20, -8, -4, 4, 8, 20, 28, 40), 0, 0xfff, 0x1000, -0xfff, -0x1000, math.MinInt32)
		g.argument("r3", of(0, 1), 0, 2)
		g.argument("r4", of(0, 0, 0, 1, encapIPv4, encapIPv6|encapUDP), encapIPv4|encapIPv6, decapIPv4, 1<<9, 14<<56|64|encapIPv4)
		return "bpf_skb_adjust_room"
	case n < 88:
		if g.percent(40) {
			g.length("r2", pick(g, -1, 0, 1))
		} else {
			g.argument("r2", of(0, 14, 34, 54), 5000, -1)
		}
		return "bpf_skb_pull_data"
	}
	g.argument("r2", of(0x0008, 0xdd86, 0x0081), 0x0800, 0x86dd)
	g.emit("r3 = 0")
	return pick(g, "bpf_skb_change_proto", "bpf_skb_vlan_push", "bpf_skb_vlan_pop")
}

// shorten takes bytes off the packet, if it has enough.
func (g *generator) shorten() {
	switch {
	case !g.isXDP():
		g.emit("r1 = r$ctx; r2 = %d; r3 = 0; call bpf_skb_change_tail", pick(g, 14, 20, 34))
	case g.percent(50):
		g.emit("r1 = r$ctx; r2 = %d; call bpf_xdp_adjust_head", pick(g, 1, 14, 40))
	default:
		g.emit("r1 = r$ctx; r2 = %d; call bpf_xdp_adjust_tail", -pick(g, 1, 14, 40))
	}
	g.f.loaded = false
}

// copyBytes copies between the packet and the stack, or within the packet.
func (g *generator) copyBytes() {
	size, store, done := pick(g, 0, 1, 2, 4, 4, 6, 8, 14, 16, 20, 40, g.between(1, 100)), g.percent(45), g.label()
	if store || g.percent(30) {
		g.fill(size)
	}
	if g.mistake == "" && g.percent(12) { // the two may overlap
		g.field("r3", g.layout.data)
		g.field("r4", g.layout.end)
		g.emit("r3 += %d", g.random.IntN(30))
		g.checkAgainst("r3", "r4", max(size, 1), done)
	} else {
		g.pointer("r3", bufferAt, size)
	}
	g.offset(size)
	if g.percent(20) && size > 0 {
		g.number("r4", size)
	} else {
		g.emit("r4 = %d", size)
	}
	g.ignoredHalf("r4")
	g.emit("r1 = r$ctx")
	switch {
	case store:
		g.argument("r5", of(0, 0, 1, 2, 3), 4, 1<<32)
		g.call(g.byFamily("bpf_xdp_store_bytes", "bpf_skb_store_bytes"))
	case !g.isXDP() && g.percent(15):
		g.argument("r5", of(0, 1), 2, 1<<32)
		g.call("bpf_skb_load_bytes_relative")
		g.readBack(size)
	default:
		g.call(g.byFamily("bpf_xdp_load_bytes", "bpf_skb_load_bytes"))
		g.readBack(size)
	}
	g.place(done)
}

func (g *generator) checksum() {
	if g.isXDP() || g.mistake != "" || g.percent(30) {
		g.checksumDifference()
		return
	}
	if g.percent(10) {
		g.argument("r2", of(0, 1, 2, 3), 4, -1)
		g.emit("r1 = r$ctx")
		g.call(pick(g, "bpf_csum_update", "bpf_csum_level"))
	}
	const pseudoHeader, mangleZero, enforce, ipv6 = 16, 32, 64, 128
	if g.offset(2); g.percent(80) {
		g.emit("r2 &= -2")
	}
	for _, register := range []string{"r3", "r4"} {
		if g.percent(50) {
			g.emit("%s = r$sum; %[1]s >>= %d", register, g.random.IntN(32))
		} else {
			g.argument(register, of(0, 0, 0xffff, 1, 0x1234), -1, 0xffff0000, 1<<32)
		}
	}
	g.emit("r1 = r$ctx")
	if g.percent(45) {
		g.argument("r5", of(0, 2, 2, 4, 4), 1, 3, 8, pseudoHeader|4, 1<<32|2)
		g.call("bpf_l3_csum_replace")
		return
	}
	flags := pick[int64](g, 0, pseudoHeader, mangleZero, mangleZero|enforce, pseudoHeader|mangleZero, ipv6)
	g.argument("r5", of(flags, flags|2, flags|2, flags|4, flags|4), 1, 8, 256, 1<<32|2)
	g.call("bpf_l4_csum_replace")
}

func (g *generator) checksumDifference() {
	const half = bufferSize / 2
	if g.percent(70) {
		g.fill(pick(g, 8, 20, half+20))
	}
	for i, registers := range [][2]string{{"r1", "r2"}, {"r3", "r4"}} {
		size := pick(g, 0, 0, 4, 4, 8, 16, 20, 40, g.between(1, half))
		if size == 0 && g.percent(70) {
			g.emit("%s = 0", registers[0])
		} else {
			g.pointer(registers[0], bufferAt+pick(g, 0, i*half, i), size)
		}
		if size > 0 && g.percent(20) {
			g.number(registers[1], size)
		} else {
			g.emit("%s = %d", registers[1], size)
		}
		g.ignoredHalf(registers[1])
	}
	if g.percent(30) {
		g.emit("r5 = r$sum")
	} else {
		g.argument("r5", of(0), 1, -1, 0xffff, 0xffff0000)
	}
	g.call("bpf_csum_diff")
}

// redirect asks for one, and often returns the verdict that confirms it.
func (g *generator) redirect() {
	const broadcast, excludeIngress = 8, 16
	for range pick(g, 1, 1, 2) {
		if g.isXDP() && (g.mistake != "" || g.percent(60)) {
			t := g.table(ebpf.DevMap, ebpf.DevMapHash, ebpf.CPUMap, ebpf.XSKMap)
			g.index("r2", t)
			g.argument("r3", of(0, 0, 1, 2), 3, 4, broadcast, broadcast|excludeIngress, excludeIngress, 1<<32)
			g.handle("r1", t)
			g.call("bpf_redirect_map")
			continue
		}
		if g.percent(50) {
			g.number("r1", 15)
		} else {
			g.argument("r1", of(1, 2, 7), 0, -1)
		}
		g.ignoredHalf("r1")
		if !g.isXDP() && g.percent(15) {
			g.address("r2", bufferAt)
			g.argument("r3", of(0, 20), 19)
			g.argument("r4", of(0), 1)
			g.call("bpf_redirect_neigh")
			continue
		}
		g.argument("r2", of(0), 1, 1, 2, 1<<32)
		g.call(g.byFamily("bpf_redirect", pick(g, "bpf_redirect", "bpf_redirect", "bpf_redirect_peer")))
	}
	if g.percent(70) {
		stay := g.label()
		g.sometimes(stay)
		g.emit("%sexit; %s:", pick(g, "", "", g.byFamily("r0 = 4; ", "r0 = 7; ")), stay)
	}
}

func (g *generator) askMachine() {
	helper := pick(g, "bpf_get_smp_processor_id", "bpf_get_prandom_u32", "bpf_ktime_get_ns")
	shift := map[string]int{"bpf_get_prandom_u32": 32, "bpf_ktime_get_ns": 63}[helper]
	switch {
	case g.isXDP() && g.percent(15):
		g.emit("r1 = r$ctx")
		g.call("bpf_xdp_get_buff_len")
	case g.percent(5):
		g.call("bpf_get_numa_node_id")
	case g.RealSources && shift > 0:
		// These share a line, so that shrinking cannot leave the call without the shift.
		g.emit("call %s;r0 >>= %d", helper, shift)
		g.mix("r0")
	default:
		g.call(helper)
	}
}

func (g *generator) wrongFamily() {
	g.errs(WrongFamily)
	g.emit("r1 = r$ctx; r2 = 0; r4 = 2; r5 = 0")
	g.address("r3", bufferAt)
	if g.isXDP() {
		g.call(pick(g, "bpf_skb_load_bytes", "bpf_skb_store_bytes", "bpf_skb_pull_data", "bpf_skb_change_head", "bpf_skb_change_tail",
			"bpf_skb_adjust_room", "bpf_l3_csum_replace", "bpf_l4_csum_replace"))
	} else {
		g.call(pick(g, "bpf_xdp_load_bytes", "bpf_xdp_store_bytes", "bpf_xdp_adjust_head", "bpf_xdp_adjust_tail", "bpf_xdp_adjust_meta", "bpf_redirect_map"))
	}
}
