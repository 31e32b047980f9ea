package packettest

// This file writes direct accesses to the packet, and the checks that guard them.

// pointers makes $data and $end current. Like clang, it often loads them again without need.
func (g *generator) pointers() {
	if g.f.loaded && g.percent(70) {
		return
	}
	loads := []func(){func() { g.field("r$data", g.layout.data) }, func() { g.field("r$end", g.layout.end) }}
	for _, i := range g.random.Perm(2) {
		loads[i]()
	}
	g.f.loaded = true
}

func (g *generator) field(register string, offset int) {
	g.emit("%s = *(u32 *)%s", pick(g, register, narrow(register)), at("r$ctx", offset))
}

// orOut returns where a failed check goes: to label, or at times out of the function.
func (g *generator) orOut(label string) string {
	if g.percent(15) {
		return g.f.out
	}
	return label
}

// jumpUnless jumps to fail unless a <= b, or a < b if it is strict, in any of the ways to say so.
func (g *generator) jumpUnless(a, b string, strict bool, fail string) {
	holds, fails, sign := [2]string{"<=", ">="}, [2]string{">", "<"}, ""
	if strict {
		holds, fails = [2]string{"<", ">"}, [2]string{">=", "<="}
	}
	switch n := g.random.IntN(100); {
	case n < 6:
		sign = "s"
	case n < 12:
		a, b = narrow(a), narrow(b)
	}
	swapped := g.random.IntN(2)
	if swapped == 1 {
		a, b = b, a
	}
	if g.percent(65) {
		g.emit("if %s %s%s %s goto %s", a, sign, fails[swapped], b, fail)
		return
	}
	g.emit("if %s %s%s %s goto %s; goto %s; %[5]s:", a, sign, holds[swapped], b, g.label(), fail)
}

// check jumps to fail unless the packet has size bytes at base. It uses r1 and r2.
func (g *generator) check(base string, size int, fail string) {
	g.checkAgainst(base, "r$end", size, fail)
}

func (g *generator) checkAgainst(base, end string, size int, fail string) {
	g.edges = append(g.edges, size)
	switch {
	case g.errs(MissingCheck):
		return
	case g.errs(OffByOne):
		size--
	case g.errs(WrongCheck):
		g.wrongCheck(base, end, size, fail)
		return
	}
	switch n := g.random.IntN(100); {
	case n < 55:
		g.emit("r2 = %s; r2 += %d", base, size)
		g.jumpUnless("r2", end, false, fail)
	case n < 72 && size == 1:
		g.jumpUnless(base, end, true, fail)
	case n < 72:
		g.emit("r2 = %s; r2 += %d", base, size-1)
		g.jumpUnless("r2", end, true, fail)
	case n < 80:
		g.emit("r2 = %s; r2 += %d", end, -size)
		g.jumpUnless(base, "r2", false, fail)
	case n < 86:
		g.emit("r2 = %d; r2 += %s", size, base)
		g.jumpUnless("r2", end, false, fail)
	case n < 93:
		g.emit("r2 = %s; r2 -= %s; if %s s< %d goto %s", end, base, pick(g, "r2", "w2"), size, fail)
	default:
		g.jumpUnless(base, end, false, fail)
		g.emit("r2 = %s; r2 -= %s; if r2 < %d goto %s", end, base, size, fail)
	}
}

// wrongCheck writes something that looks like a proof and is not one.
func (g *generator) wrongCheck(base, end string, size int, fail string) {
	g.emit("r2 = %s; r2 += %d", base, size)
	switch g.random.IntN(7) {
	case 0:
		g.jumpUnless(end, "r2", g.percent(50), fail)
	case 1:
		g.emit("if r2 == %s goto %s", end, fail)
	case 2:
		g.emit("r1 = %s; r1 += %d", end, pick(g, 1, 2, 64))
		g.jumpUnless("r2", "r1", false, fail)
	case 3: // on one path only
		skip := g.label()
		g.sometimes(skip)
		g.jumpUnless("r2", end, false, fail)
		g.place(skip)
	case 4: // of another pointer
		g.field("r2", g.layout.meta)
		g.emit("r2 += %d", size)
		g.jumpUnless("r2", end, false, fail)
	case 5: // which wraps
		g.emit("r1 = %s; r1 -= r2; if r1 < 0 goto %s", end, fail)
	default: // and the pointer then moves on
		g.jumpUnless("r2", end, false, fail)
		g.emit("%s += %d", base, pick(g, 1, 8, -1))
	}
}

// headers walks a chain of headers with $data as its cursor.
func (g *generator) headers() {
	g.pointers()
	done, offset, passed := g.label(), 0, 0
	for range g.between(1, 4) {
		size := pick(g, 1, 2, 4, 8, 14, 14, 20, 20, 40, g.between(1, 48))
		g.check("r$data", offset+size, g.orOut(done))
		g.access("r$data", offset, offset+size, true)
		passed += size
		g.edges = append(g.edges, passed)
		switch n := g.random.IntN(100); {
		case n < 45:
			offset += size
			continue
		case n < 65:
			g.emit("r$data += %d", offset+size)
		case n < 85: // by a length in the header, like IPv4's
			g.emit("r1 = *(u8 *)%s; r1 &= %d; r1 <<= %d; r$data += r1", at("r$data", offset), pick(g, 3, 15), pick(g, 0, 2))
			g.emit("r$data += %d", offset)
		default: // past an optional header, like a VLAN tag
			absent := g.label()
			g.emit("r$data += %d", offset+size)
			g.sometimes(absent)
			g.check("r$data", 4, done)
			g.access("r$data", 0, 4, true)
			g.emit("r$data += 4; %s:", absent)
		}
		offset, g.f.loaded = 0, false
	}
	g.place(done)
}

// accessAcross relies on a check after other statements, with the pointer in a register or spilled.
func (g *generator) accessAcross() {
	g.pointers()
	done, size := g.label(), g.between(1, 60)
	if g.layout.length >= 0 && g.mistake == "" && g.percent(15) {
		g.field("r1", g.layout.length)
		g.emit("if r1 < %d goto %s", size, done)
		g.edges = append(g.edges, size)
	} else {
		g.check("r$data", size, g.orOut(done))
	}
	if g.percent(50) {
		g.block(g.between(1, 2), keeps)
		g.access("r$data", 0, size, true)
	} else {
		slot, free := g.slots(1)
		defer free()
		g.spill(slot, "r$data")
		g.block(g.between(1, 2), repoints)
		g.reload("r3", slot)
		g.access("r3", 0, size, true)
	}
	g.place(done)
}

// indexedAccess goes to an offset that is known only in the run.
func (g *generator) indexedAccess() {
	g.pointers()
	done, size, mask := g.label(), g.between(1, 16), pick(g, 1, 7, 15, 60, 63, 255, 0x7ff)
	g.number("r4", mask)
	g.edges = append(g.edges, min(mask, 255)+size)
	switch {
	case g.errs(WildIndex):
		g.wildIndex()
	case g.percent(20): // one check, for the largest offset
		g.check("r$data", mask+size, done)
		g.emit("r3 = r$data; r3 += r4")
		g.access("r3", 0, size, true)
		g.place(done)
		return
	case g.percent(25): // bounded by a comparison
		g.emit("if %s > %d goto %s", pick(g, "r4", "w4"), mask/2, done)
	}
	g.emit("%s", pick(g, "r3 = r$data; r3 += r4", "r3 = r4; r3 += r$data"))
	g.check("r3", size, g.orOut(done))
	if g.percent(20) { // clang often computes the pointer a second time
		g.emit("r3 = r$data; r3 += r4")
	}
	g.access("r3", 0, size, true)
	g.place(done)
}

// wildIndex makes r4 an offset for which a comparison with the end proves nothing.
func (g *generator) wildIndex() {
	const input = 1 << 28
	switch g.random.IntN(4) {
	case 0:
		g.emit("r4 = -r4")
	case 1:
		g.emit("r4 = r$sum; r4 = (s%d)r4", pick(g, 8, 16, 32))
	case 2:
		g.emit("r4 = r$sum")
	default:
		g.constant("r1", pick[int64](g, -1, -8, -input, -input-8, 1<<32, 1<<32-input-8, 1<<40, 1<<63-input-8, -1<<63))
		g.emit("r4 &= 7; r4 += r1")
	}
}

// trailerAccess counts back from the end.
func (g *generator) trailerAccess() {
	g.pointers()
	done, size := g.label(), g.between(1, 24)
	if g.percent(50) {
		g.check("r$data", size, done)
	} else {
		g.edges = append(g.edges, size)
		g.emit("r2 = r$end; r2 += %d", -size)
		g.jumpUnless("r$data", "r2", false, done)
	}
	if g.errs(OffByOne) {
		g.access("r$end", 1-size, 1, true)
	} else {
		g.access("r$end", -size, 0, true)
	}
	g.place(done)
}

// packetLoop goes through the packet with a cursor in r3, and a count in r4.
func (g *generator) packetLoop() {
	g.pointers()
	again, done, step, most := g.label(), g.label(), pick(g, 1, 1, 2, 4, 8, 3), pick(g, 4, 16, 40, 64, 256)
	g.emit("r3 = r$data; r3 += %d; r4 = 0", pick(g, 0, 0, 14, 34))
	switch g.random.IntN(6) {
	case 0: // tested at the top
		g.place(again)
		g.check("r3", step, done)
		g.access("r3", 0, step, true)
		g.emit("r3 += %d; r4 += 1; if r4 %s %d goto %s", step, pick(g, "<", "!=", "s<"), most, again)
	case 1: // rotated, and ended only by the packet
		mistake := g.mistake
		g.mistake = ""
		g.check("r3", step, done)
		g.place(again)
		g.access("r3", 0, step, true)
		g.emit("r3 += %d", step)
		g.mistake = mistake
		g.check("r3", step, done)
		g.emit("goto %s", again)
	case 2: // by an index
		g.emit("%s:; r3 = r$data; r3 += r4", again)
		g.check("r3", step, done)
		g.access("r3", 0, step, true)
		g.emit("%s += %d; if r4 < %d goto %s", pick(g, "r4", "w4"), step, most, again)
	case 3: // with one check before it
		most = min(most, 16)
		g.check("r3", most*step, done)
		g.emit("%s:; r5 = r3; r5 += r4", again)
		g.access("r5", 0, step, true)
		g.emit("r4 += %d; if r4 != %d goto %s", step, most*step, again)
	case 4: // by lengths in the packet, like TCP's options
		g.place(again)
		g.check("r3", 2, done)
		g.access("r3", 0, 2, false)
		g.emit("r1 = *(u8 *)(r3 + 1); r1 &= %d; r3 += r1; r3 += 1; r4 += 1; if r4 < %d goto %s", pick(g, 3, 15, 255), most, again)
	default:
		g.byteLoop(again, done)
	}
	g.place(done)
}

// byteLoop stops where its cursor equals an end of the packet.
func (g *generator) byteLoop(again, done string) {
	g.check("r3", 1, done)
	if g.percent(50) {
		g.place(again)
		g.access("r3", 0, 1, true)
		g.emit("r3 += 1; if r3 != r$end goto %s", again)
		return
	}
	g.emit("r5 = r$end; %s:; r5 += -1", again)
	g.access("r5", 0, 1, true)
	g.emit("if r5 %s r3 goto %s", pick(g, ">", "!="), again)
}

// metaAccess reads and writes the metadata, which ends where the packet starts.
func (g *generator) metaAccess() {
	done, size := g.label(), pick(g, 1, 4, 4, 8, 16)
	g.field("r3", g.layout.meta)
	g.field("r4", g.layout.data)
	g.checkAgainst("r3", "r4", size, done)
	g.access("r3", 0, size, true)
	g.place(done)
}

// stalePacket relies on a check from before the packet moved.
func (g *generator) stalePacket() {
	g.errs(StalePacket)
	g.pointers()
	done, size, again := g.label(), g.between(15, 70), g.label()
	g.check("r$data", size, done)
	slot, free := g.slots(1)
	defer free()
	looped := g.percent(25)
	if looped { // so that the access comes first in the text, and is stale only on a later iteration
		g.emit("*(u64 *)%s = 0; %s:", at("r10", slot), again)
		g.access("r$data", 0, size, true)
	}
	switch g.random.IntN(6) {
	case 0:
		g.elsewhere(g.shorten)
	case 1:
		g.elsewhere(g.tailCall)
	case 2:
		g.resize()
	default:
		g.shorten()
	}
	switch g.random.IntN(4) {
	case 0:
		g.field("r$data", g.layout.data)
	case 1:
		g.check("r$data", size, done)
	}
	if looped {
		g.repeat(slot, 3, again)
	} else {
		g.access("r$data", 0, size, true)
	}
	g.place(done)
}
