package progen

import "github.com/bpfvm/bpfvm/internal/engine/sandbox"

func callKinds() []kind {
	return []kind{
		{90, (*generator).localCall}, {15, (*generator).tinyCall}, {12, (*generator).recursion}, {12, (*generator).indirectCall},
		{30, (*generator).plainHelper}, {20, (*generator).memoryHelper}, {20, (*generator).lookUp}, {20, (*generator).search}, {12, (*generator).useLent},
		{90, (*generator).moveInput}, {50, (*generator).tailCall},
	}
}

// clobbering saves what is held in r0 to r5 around a call, and observes what the call leaves there.
func (g *generator) clobbering(call func()) {
	held := g.held
	each := func(do func(register, home)) {
		for r := range register(6) {
			if held>>r&1 != 0 {
				do(r, home(savedAt-8*int(r)))
			}
		}
	}
	homes := []*home{&g.input, &g.length, &g.argument, &g.sum}
	move := func(from, to home) {
		for _, h := range homes {
			if *h == from && from != 0 { // no home is r0, which is what an unused one looks like
				*h = to
			}
		}
	}
	each(func(r register, saved home) { g.keep(saved, r); move(home(r), saved) })
	g.held &^= 1<<6 - 1
	call()
	if r := register(1 + g.below(5)); g.chance(40) {
		g.emit("r0 ^= %v", r)
	}
	g.observe(0)
	each(func(r register, saved home) { g.fetch(r, saved); move(saved, home(r)) })
	g.held = held
}

// callHelper calls a helper on whatever r1 to r5 hold.
func (g *generator) callHelper(id int) { g.clobbering(func() { g.emit("call %d", id) }) }

// callee returns a function that there is time to call, or nil.
func (g *generator) callee() *function {
	if len(g.functions) == 0 {
		return nil
	}
	f := pick(g, g.functions[len(g.functions)-1], pick(g, g.functions...))
	if f.cost*g.repeats > maxCost {
		return nil
	}
	g.cost += f.cost * g.repeats
	return f
}

// arguments sets three registers, from first on, to what a function expects.
func (g *generator) arguments(first register) {
	g.spanIn(first+2, true)
	g.fetch(first, g.input)
	if !g.ContextInR1 {
		g.fetch(first+1, g.length)
	}
}

func (g *generator) localCall() {
	if f := g.callee(); f != nil {
		g.call(f)
	}
}

func (g *generator) call(f *function) {
	f.called = true
	g.clobbering(func() {
		g.arguments(1)
		g.emit("call %s", f.name)
	})
}

// tinyCall calls a few instructions in the middle of this function, with no convention at all.
func (g *generator) tinyCall() {
	callee, after := g.newLabel(), g.newLabel()
	g.clobbering(func() {
		g.emit("call %s", callee)
		g.jump(after)
		g.place(callee)
		for range g.below(5) {
			g.alu(register(g.below(int(r10))), g.source())
		}
		if g.chance(40) { // its frame is its own, and starts as zeros
			g.emit("r5 = %s", at(8, r10, slotOffset(0)))
			g.emit("r0 += r5")
			g.store(8, r10, slotOffset(0))
		}
		dangling := g.risky()
		if dangling {
			g.emit("r5 = r10")
		}
		g.emit("exit")
		g.place(after)
		if dangling {
			g.emit("r5 = %s", at(8, 5, slotOffset(0)))
		}
	})
}

// recursion goes down to about the limit, each level with a value in a register and one in its frame.
func (g *generator) recursion() {
	callee, bottom, after := g.newLabel(), g.newLabel(), g.newLabel()
	depth := pick(g, 1, 3, 9, sandbox.MaxDepth-10)
	if g.isMain && g.chance(50) || g.risky() {
		depth = sandbox.MaxDepth - pick(g, 2, 2, 1)
	}
	linked := g.chance(40)
	g.cost += 10 * depth * g.repeats
	g.clobbering(func() {
		g.emit("r1 = %d", depth)
		g.spanIn(2, true)
		g.emit("call %s", callee)
		g.jump(after)
		g.place(callee)
		g.emit("r6 = %s", at(8, r10, -8))
		g.emit("r6 += r0")
		g.emit("%s = r1", at(8, r10, -8))
		if linked { // each level changes its caller's frame
			g.emit("%s = r6", at(4, 2, 0))
			g.emit("r2 = r10")
			g.emit("r2 += -8")
		}
		g.emit("if r1 == 0 goto %s", bottom)
		g.emit("r1 -= 1")
		g.emit("r0 += 77")
		if g.chance(20) {
			g.emit("r5 = code_addr(%s)", callee)
			g.emit("callx r5")
		} else {
			g.emit("call %s", callee)
		}
		g.place(bottom)
		g.emit("r3 = %s", at(8, r10, -8))
		g.emit("r0 *= 5")
		g.emit("r0 += r3")
		g.emit("r0 ^= r6")
		g.emit("exit")
		g.place(after)
	})
}

// indirectCall calls a function by its address, with callx or through a helper.
func (g *generator) indirectCall() {
	f, other := g.callee(), g.callee()
	if f == nil {
		return
	}
	g.clobbering(func() {
		target, first := register(1), register(2)
		if g.chance(50) {
			for target, first = 1, 1; 1 <= target && target <= 3; {
				target = g.scratch()
			}
		}
		g.emit("%v = code_addr(%s)", target, f.name)
		if join := g.newLabel(); other != nil && g.chance(40) {
			g.branch(join)
			g.emit("%v = code_addr(%s)", target, other.name)
			g.place(join)
		}
		if g.risky() {
			g.emit("%v += %d", target, pick(g, 1, 8, -8))
		}
		g.arguments(first)
		if first == 2 {
			g.emit("call %d", Invoke)
		} else {
			g.callx(target)
		}
	})
}

func (g *generator) callx(r register) { g.emit("callx %s%v", pick(g, "", "", "imm "), r) }

func (g *generator) plainHelper() {
	g.clobbering(func() {
		switch r := g.scratch(); g.below(12) {
		case 0:
			g.emit("call btf %d", pick(g, MixBTF, MixRef))
		case 1:
			g.constant(r, Mix+uint64(g.slip())<<32)
			g.callx(r)
		case 2:
			g.emit("%v = map_val(map_by_idx(%d)) + 0", r, MixRef)
			g.callx(r)
		case 3, 4, 5:
			g.emit("r1 %s", g.ifRisky("&= 1", "|= 2"))
			g.emit("call %d", Fail)
		default:
			g.emit("call %d", pick(g, Mix, Mix, Charge, Scribble))
		}
	})
}

// memoryHelper has a helper read or write memory, between two accesses of the program's own.
func (g *generator) memoryHelper() {
	id := pick(g, Read, Write, Write, Scribble)
	s := g.span(id == Write)
	size := 1 + g.below(argumentSize)
	offset := g.offsetIn(s.size, size)
	g.access(1, s.base, offset+size/2, s.writable)
	g.clobbering(func() {
		g.emit("r1 = %v", s.base)
		g.emit("r1 += %d", offset)
		g.emit("r2 = %d", size)
		g.emit("call %d", id)
	})
	g.access(1, s.base, offset+size/2, false)
}

// resultSpan calls a helper that returns an address, and takes a register for that.
func (g *generator) resultSpan(size int, writable bool, call func()) span {
	base := g.take()
	g.release(base)
	g.clobbering(func() {
		call()
		g.keep(spareAt, 0)
	})
	g.held |= 1 << base
	g.fetch(base, spareAt)
	return span{base, size, writable}
}

func (g *generator) lookUp() {
	missing := g.newLabel()
	s := g.resultSpan(ArrayStride, true, func() {
		base, offset := r10, slotOffset(g.below(g.slots))+4*g.below(2)
		if g.chance(40) {
			base, offset = 2, g.offsetIn(g.spanIn(2, true).size, 4)
		}
		if g.chance(50) {
			g.emit("%s = %d", at(4, base, offset), pick(g, g.below(ArrayEntries), ArrayEntries-1, ArrayEntries, -1))
		} else {
			g.unknown(1)
			g.emit("r1 %%= %d", ArrayEntries+g.below(2))
			g.emit("%s = r1", at(4, base, offset))
		}
		g.emit("r2 = %v", base)
		g.emit("r2 += %d", offset)
		g.emit("r1 = map_by_idx(%d)", pick(g, ArrayRef, ArrayRef, TableRef, HashRef, HashRef))
		if join := g.newLabel(); g.chance(25) {
			g.branch(join)
			g.emit("r1 = map_by_fd(%d)", ArrayFD)
			g.place(join)
		}
		if g.risky() {
			g.emit("r1 += %d", pick(g, 1, 8, 64))
		}
		g.emit("call %d", LookUp)
	})
	if !g.risky() {
		g.emit("if %v == 0 goto %s", s.base, missing)
	}
	for range 1 + g.below(2) {
		size := g.size()
		g.access(size, s.base, g.offsetIn(s.size, size), true)
	}
	g.place(missing)
}

// search looks up keys that it builds in the frame, at any alignment, and at its very end.
func (g *generator) search() {
	size := IndexedKeySize(g.Seed)
	start := max(slotOffset(g.below(g.slots))-g.below(8), slotOffset(g.slots-1))
	if start = min(start, slotOffset(0)+8-size); start < slotOffset(g.slots-1) {
		return
	}
	missing := g.newLabel()
	s := g.resultSpan(BufferSize, true, func() {
		for i, b := range IndexedKey(size, g.below(IndexedKeys)) {
			g.emit("%s = %d", at(1, r10, start+i), b)
		}
		if g.chance(60) {
			g.unknown(1)
			g.emit("r1 &= %d", pick(g, 1, 7, 7, 15))
			g.emit("%s = r1", at(1, r10, start))
		}
		if g.risky() {
			start = pick(g, 1-size, -513, -512)
		}
		g.emit("r2 = r10")
		g.emit("r2 += %d", start)
		g.emit("r1 = map_by_idx(%d)", IndexedRef)
		g.emit("call %d", LookUp)
	})
	g.observe(s.base)
	if !g.risky() {
		g.emit("if %v == 0 goto %s", s.base, missing)
	}
	width := g.size()
	g.access(width, s.base, g.offsetIn(s.size, width), true)
	g.place(missing)
}

// useLent uses memory that a helper lends, before and when risky after it is released.
func (g *generator) useLent() {
	readOnly := pick(g, 0, 0, 1)
	s := g.resultSpan(BufferSize, readOnly == 0, func() {
		g.emit("r2 = %d", readOnly)
		g.emit("call %d", Lend)
	})
	size := g.size()
	offset := g.offsetIn(s.size, size)
	g.access(size, s.base, offset, s.writable)
	g.block(g.below(2))
	released := g.chance(40)
	if released {
		g.clobbering(func() {
			g.emit("r1 = %v", s.base)
			g.emit("call %d", Release)
		})
	}
	if !released || g.risky() {
		g.access(size, s.base, offset, s.writable)
	}
}

// moveInput replaces the input. Only this function learns the new length, and when risky not even it.
func (g *generator) moveInput() {
	if !g.MovesInput {
		return
	}
	g.clobbering(func() {
		g.emit("r1 = %d", pick(g, g.Length-g.slip(), g.Length+g.below(40), g.Length*(1-g.slip())))
		g.emit("call %d", MoveInput)
		if !g.ContextInR1 && !g.risky() {
			g.keep(g.length, 0)
		}
	})
}

func (g *generator) tailCall() {
	if g.MovesInput {
		g.callHelper(TailCall)
	}
}
