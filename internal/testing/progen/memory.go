package progen

import (
	"fmt"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

func memoryKinds() []kind {
	return []kind{
		{60, (*generator).plainAccess}, {50, (*generator).indexedAccess}, {50, (*generator).checkedInput},
		{35, (*generator).byteWiseLoad}, {25, (*generator).byteWiseStore}, {30, (*generator).aliases},
		{25, (*generator).eitherRegion}, {40, (*generator).atomics}, {15, (*generator).strayAccess},
		{20, (*generator).packetLoad}, {15, (*generator).storedPointer}, {25, (*generator).byteWiseCopy},
	}
}

// A span is memory that a register points to. All have at least argumentSize bytes.
type span struct {
	base     register
	size     int
	writable bool
}

// span takes a register and points it at some memory.
func (g *generator) span(mustWrite bool) span { return g.spanIn(g.take(), mustWrite) }

func (g *generator) spanIn(r register, mustWrite bool) span {
	mayBeReadOnly := !mustWrite || g.risky()
	for {
		switch choice := g.below(14); {
		case choice < 3 && g.exposed:
			g.emit("%v = r10", r)
			g.emit("%v += %d", r, g.buffer)
			return span{r, bufferSize, true}
		case choice == 3 && g.exposed && g.chance(50): // the slots, and what lies below them
			g.emit("%v = r10", r)
			g.emit("%v -= %d", r, 8*g.slots+argumentSize-slotsAt)
			return span{r, 8*g.slots + argumentSize, true}
		case 4 <= choice && choice < 7 && g.trusting && (mayBeReadOnly || !g.ReadOnlyInput):
			g.inputStart(r)
			return span{r, g.Length, !g.ReadOnlyInput}
		case choice == 7 && g.ContextInR1:
			g.fetch(r, g.input)
			g.emit("%v += %d", r, ContextHeader)
			return span{r, ContextSize - ContextHeader, true}
		case choice == 8 && !g.isMain:
			g.fetch(r, g.argument)
			return span{r, argumentSize, true}
		case choice == 9:
			offset := pick(g, 0, 0, 64, DataSize-argumentSize)
			g.emit("%v = map_val(map_by_idx(%d)) + %d", r, DataRef, offset)
			return span{r, DataSize - offset, true}
		case choice == 10 && mayBeReadOnly:
			g.emit("%v = map_val(map_by_idx(%d)) + 0", r, ConstantRef)
			return span{r, DataSize, false}
		case choice == 11:
			id := pick(g, Variable, ReadOnlyVariable)
			if !mayBeReadOnly {
				id = Variable
			}
			g.emit("%v = var_addr(%d)", r, id)
			return span{r, VariableSize, id == Variable}
		case choice == 12 && g.chance(50):
			g.emit("%v = map_val(map_by_fd(%d)) + %d", r, ArrayFD, ArrayStride)
			return span{r, (ArrayEntries*ArrayCPUs - 1) * ArrayStride, true}
		case choice == 13 && g.chance(20): // through a pointer in constant data
			g.emit("%v = map_val(map_by_idx(%d)) + %d", r, ConstantRef, DataSize-8)
			g.emit("%v = %s", r, at(8, r, 0))
			return span{r, DataSize, true}
		}
	}
}

func (g *generator) inputStart(r register) {
	switch {
	case g.chance(4):
		g.constant(r, sandbox.InputSlot.Start())
	case g.ContextInR1:
		g.fetch(r, g.input)
		g.emit("%v = %s", r, at(4, r, 0))
	default:
		g.fetch(r, g.input)
	}
}

// inputBound sets r to the input's length or to its end. start holds its start.
func (g *generator) inputBound(r, start register, end bool) {
	if g.ContextInR1 {
		g.fetch(r, g.input)
		g.emit("%v = %s", r, at(4, r, 4))
		if !end {
			g.emit("%v -= %v", r, start)
		}
		return
	}
	g.fetch(r, g.length)
	if end {
		g.emit("%v += %v", r, start)
	}
}

func (g *generator) size() int { return pick(g, 1, 2, 4, 8) }

// offsetIn returns where to put size bytes in room: often at an end, and when risky one past it.
func (g *generator) offsetIn(room, size int) int {
	return pick(g, -g.slip(), room-size+g.slip(), g.below(room-size+1), g.below(room/size)*size)
}

func (g *generator) load(dst register, size int, base register, offset int) {
	sign := "u"
	if size < 8 && g.chance(25) {
		sign = "s"
	}
	g.emit("%v = *%s", dst, pointerTo(sign, size, base, offset))
}

func (g *generator) store(size int, base register, offset int) {
	g.emit("%s = %v", at(size, base, offset), pick[any](g, g.source(), g.source(), g.imm()))
}

// access loads, stores or updates the memory at base plus offset. It needs two free registers.
func (g *generator) access(size int, base register, offset int, writable bool) {
	if (writable || g.risky()) && g.chance(30) {
		g.store(size, base, offset)
		return
	}
	r := g.scratch()
	g.load(r, size, base, offset)
	if writable && g.chance(25) {
		g.apply(g.width(), r, pick(g, "+=", "^=", "|=", "-=", "&="), pick[any](g, 1, g.imm(), g.source()))
		g.emit("%s = %v", at(size, base, offset), r)
		if g.chance(70) {
			return
		}
	}
	g.observe(r)
}

func (g *generator) plainAccess() {
	s, bias := g.span(false), pick(g, 0, 0, 0, 8, -128, 32000, -32000)
	if bias != 0 {
		g.emit("%v += %d", s.base, bias)
	}
	for range 1 + g.below(4) {
		size := g.size()
		g.access(size, s.base, g.offsetIn(s.size, size)-bias, s.writable)
	}
	if size := g.size(); g.chance(30) {
		g.load(s.base, size, s.base, g.offsetIn(s.size, size)-bias)
		g.observe(s.base)
	}
}

// aliases interleaves accesses through two pointers that may or may not meet.
func (g *generator) aliases() {
	s, other := g.span(true), g.value()
	g.emit("%v &= %d", other, pick(g, 1, 7, 8))
	g.emit("%v += %v", other, s.base)
	size, offset := g.size(), g.below(9)
	for range 3 + g.below(3) {
		g.access(pick(g, size, size, g.size()), pick(g, s.base, other), pick(g, offset, offset, g.below(9)), true)
	}
}

// eitherRegion uses a pointer that comes from one of two regions.
func (g *generator) eitherRegion() {
	s, join := g.span(false), g.newLabel()
	g.branch(join)
	other := g.spanIn(s.base, false)
	g.place(join)
	size := g.size()
	g.access(size, s.base, g.offsetIn(min(s.size, other.size), size), s.writable && other.writable)
}

// storedPointer sends a pointer through memory, or through arithmetic that hides where it came from.
func (g *generator) storedPointer() {
	s := g.span(false)
	if g.chance(50) {
		holder := g.span(true)
		g.emit("%s = %v", at(8, holder.base, 8), s.base)
		g.emit("%v = %s", s.base, at(8, holder.base, 8))
	} else {
		key, ops := g.value(), pick(g, [2]string{"^=", "^="}, [2]string{"+=", "-="})
		g.apply(64, s.base, ops[0], key)
		g.apply(64, s.base, ops[1], key)
	}
	size := g.size()
	g.access(size, s.base, g.offsetIn(s.size, size), s.writable)
}

// hostLoads follows a pointer that leads to the host's objects, or on some paths to the guest's memory or to nothing.
func (g *generator) hostLoads() {
	s, join := g.span(false), g.newLabel()
	g.branch(join)
	g.constant(s.base, pick(g, 0, HostObjects, HostObjects+uint64(g.below(1<<16)), -uint64(g.below(9))))
	g.place(join)
	for range 1 + g.below(3) {
		dst, size := pick(g, s.base, g.scratch()), g.size()
		if ProbeOf(isa.Register(dst)) == sandbox.TypedProbe || g.chance(10) {
			g.load(dst, size, s.base, pick(g, g.offsetIn(s.size, size), s.size-g.below(size+1), -1))
			g.observe(dst)
		}
	}
}

func (g *generator) atomics() {
	for range 1 + g.below(3) {
		held := g.held
		g.atomic(pick(g, atomicForms...))
		g.held = held
	}
}

func (g *generator) atomic(form *isa.Form) {
	size := form.Width.Bytes()
	o, room := operands{dst: r10, offset: slotOffset(g.below(g.slots))}, 8
	if !g.provable && (!g.exposed || g.chance(70)) {
		s := g.span(form.Op != isa.LoadAcquire)
		o, room = operands{dst: s.base}, s.size
	}
	o.offset += pick(g, g.below(room/size), room/size-1+g.slip())*size + g.slip()*g.below(size)
	if g.holds(0) && form.Op == isa.AtomicCmpXchg && o.dst != 0 {
		return
	}
	o.src = g.value()
	result := o.src
	switch {
	case form.Op == isa.LoadAcquire:
		o.dst, o.src = o.src, o.dst
	case form.Op == isa.AtomicCmpXchg:
		if result = 0; o.dst != 0 && g.chance(50) {
			g.load(0, size, o.dst, o.offset)
		}
	case o.dst != r10 && g.chance(10):
		o.src, result = o.dst, o.dst
	}
	g.emitForm(form, o)
	g.observe(result)
}

// strayAccess moves a pointer out of its region: to another, to a frame, or when risky to nowhere.
func (g *generator) strayAccess() {
	p, distance := g.take(), g.take()
	switch wild := g.slip() * (1 + g.below(3)); {
	case wild == 1:
		g.spanIn(p, false)
		g.constant(distance, pick(g, uint64(g.below(7)-3)<<sandbox.SlotShift, 1<<32, Interesting(g.random)))
	case wild == 2: // a frame, which may be live, dead or hidden
		g.constant(p, sandbox.FramePointer(g.below(4)))
		g.constant(distance, uint64(slotOffset(g.below(4))))
	case wild == 3:
		g.emit("%v = %s", p, pick(g, "0", fmt.Sprintf("map_by_idx(%d)", ArrayRef), "code_addr("+g.name+")"))
		g.constant(distance, 0)
	case g.isMain && g.exposed && g.chance(60): // its own slots, without a mention of r10
		g.emit("%v = map_val(map_by_idx(%d)) + 0", p, DataRef)
		g.constant(distance, sandbox.FramePointer(0)+uint64(slotOffset(g.below(g.slots)))-sandbox.FirstStaticSlot.Start())
		g.observe(r10)
	case g.chance(50):
		g.emit("%v = map_val(map_by_idx(%d)) + %d", p, ConstantRef, g.below(64))
		g.constant(distance, sandbox.FirstStaticSlot.Start()-(sandbox.FirstStaticSlot+1).Start())
	default:
		g.inputStart(p)
		g.constant(distance, sandbox.FirstStaticSlot.Start()-sandbox.InputSlot.Start())
	}
	if g.chance(50) { // hide the distance in memory
		holder := g.span(true)
		g.emit("%s = %v", at(8, holder.base, 0), distance)
		g.emit("%v = %s", distance, at(8, holder.base, 0))
	}
	g.emit("%v += %v", p, distance)
	g.release(distance)
	g.access(g.size(), p, 0, true)
}

func (g *generator) packetLoad() {
	g.clobbering(func() {
		o := operands{src: g.scratch(), imm: int32(g.offsetIn(g.Length-7, 4))}
		if g.risky() {
			o.imm = g.imm()
		} else {
			g.emit("%v &= 7", o.src)
		}
		if g.Probes && g.chance(50) { // the host answers most of these, and an index may take them past 0
			o.imm = -int32(4 + g.below(pick(g, 8, VariableSize)))
		}
		if g.chance(20) { // only 32 bits of the sum count
			g.emit("%s += -100", o.src.in(32))
			o.imm += 100
		}
		g.emitForm(pick(g, packetForms...), o)
	})
}
