package progen

func loopKinds() []kind {
	return []kind{
		{60, (*generator).countedLoop}, {45, (*generator).inputLoop}, {25, (*generator).pointerLoop},
		{15, (*generator).tangle}, {10, (*generator).mayGotoLoop}, {20, (*generator).scan},
		{25, (*generator).lockstep}, {20, (*generator).triangle}, {20, (*generator).untilEnd},
		{20, (*generator).linkedWalk},
	}
}

// body writes the statements of a loop that runs up to trips times.
func (g *generator) body(trips, statements int) {
	outer := g.repeats
	if g.repeats *= trips; g.repeats*20 < maxCost {
		g.block(statements)
	}
	g.repeats = outer
}

// inputLoop walks the input by an index, up to its length or down from it.
func (g *generator) inputLoop() {
	start, length, i := g.take(), g.take(), g.take()
	size, width, top, done := g.size(), g.width(), g.newLabel(), g.newLabel()
	step, need, down := pick(g, size, size, 1, size+1), size-g.slip(), g.chance(25)
	g.inputStart(start)
	g.inputBound(length, start, false)
	g.apply(64, i, "=", pick(g, 0, 0, 0, 1, 14)-g.slip())
	style := g.below(3)
	leaveIfShort := func() {
		t := g.scratch()
		switch {
		case down:
			g.compare(width, i, "s<", need-size, done)
		case need == 1 && style > 0:
			g.compare(width, i, pick(g, ">=", "s>="), length, done)
		case style == 1:
			g.apply(width, t, "=", length)
			g.apply(width, t, "-=", i)
			g.compare(width, t, g.ifRisky("<", "s<"), need, done)
		default:
			g.apply(width, t, "=", i)
			g.apply(width, t, "+=", need)
			g.jumpIfAbove(width, t, length, done)
		}
	}
	if down {
		step = -step
		g.apply(width, i, "=", length)
		g.apply(width, i, "-=", size)
	}
	rotated := g.chance(50)
	if rotated && !g.risky() {
		leaveIfShort()
	}
	g.place(top)
	if !rotated {
		leaveIfShort()
	}
	p := g.scratch()
	g.emit("%v = %v", p, start)
	g.emit("%v += %v", p, i)
	g.access(size, p, 0, !g.ReadOnlyInput)
	g.body(g.Length/max(step, -step), g.below(2))
	g.apply(width, i, "+=", step)
	if rotated {
		leaveIfShort()
	}
	g.jump(top)
	g.place(done)
	g.observe(i)
}

// pointerLoop walks memory by a pointer, in steps that are fixed or that the data decides.
func (g *generator) pointerLoop() {
	end, size, top, done := g.take(), g.size(), g.newLabel(), g.newLabel()
	var s span
	if g.chance(60) {
		s = span{g.take(), g.Length, !g.ReadOnlyInput}
		g.inputStart(s.base)
		g.inputBound(end, s.base, true)
	} else {
		s = g.span(false)
		g.emit("%v = %v", end, s.base)
		g.emit("%v += %d", end, min(s.size, 128))
	}
	p, need, fixed := s.base, size-g.slip(), g.chance(60)
	g.place(top)
	if t := g.scratch(); need == 1 {
		g.compare(64, p, pick(g, ">=", ">=", g.ifRisky("==", ">=")), end, done)
	} else {
		g.emit("%v = %v", t, p)
		g.emit("%v += %d", t, need)
		g.jumpIfAbove(64, t, end, done)
	}
	g.access(size, p, 0, s.writable)
	if !fixed {
		t := g.scratch()
		g.emit("%v = %s", t, at(1, p, 0))
		g.emit("%v &= 7", t)
		g.emit("%v += %v", p, t)
	}
	g.body(s.size/size, g.below(2))
	g.emit("%v += %d", p, size)
	g.jump(top)
	g.place(done)
	g.observe(p)
}

// scan looks for a byte, up to a count that is known only by its range.
func (g *generator) scan() {
	s, left, top, done := g.span(false), g.value(), g.newLabel(), g.newLabel()
	reach := g.confine(left, min(s.size, 64), done)
	g.emit("%v += %d", s.base, s.size-reach+g.slip())
	g.emit("if %v == 0 goto %s", left, done)
	g.place(top)
	b := g.take()
	g.emit("%v = %s", b, at(1, s.base, 0))
	g.compare(g.width(), b, "==", pick(g, 0, 1, 0x80, 0x100), done)
	g.observe(b)
	g.emit("%v += 1", s.base)
	g.apply(g.width(), left, "+=", -1)
	g.compare(g.width(), left, pick(g, "!=", ">", "s>"), 0, top)
	g.place(done)
	g.observe(left)
}

// lockstep counts with one variable and moves a pointer with another, which may skip an iteration.
func (g *generator) lockstep() {
	s, i, size := g.span(false), g.take(), g.size()
	top, next, width := g.newLabel(), g.newLabel(), g.width()
	trips, step := 1+g.below(min(s.size/size, 40)), pick(g, size, size, -size)
	first := pick(g, -g.slip(), s.size-trips*size+g.slip())
	if step < 0 {
		first += (trips - 1) * size
	}
	early := pick(g, 0, 0, step) // whether the pointer moves before the access
	g.emit("%v += %d", s.base, first)
	g.apply(width, i, "=", trips)
	g.place(top)
	if g.chance(25) {
		g.branch(next)
	}
	g.emit("%v += %d", s.base, early)
	g.access(size, s.base, -early, s.writable)
	g.body(trips, g.below(2))
	g.emit("%v += %d", s.base, step-early)
	g.place(next)
	g.apply(width, i, "+=", -1)
	if g.chance(20) { // a second way back
		g.compare(width, i, "==", 1+g.below(3), top)
	}
	g.compare(width, i, pick(g, "!=", "s>"), 0, top)
	g.observe(s.base)
}

// untilEnd moves a pointer until it equals another, which when risky it steps over.
func (g *generator) untilEnd() {
	s, end, size, top := g.span(false), g.take(), g.size(), g.newLabel()
	trips, step := 1+g.below(min(s.size/size, 40)), pick(g, size, size, -size)
	offset := pick(g, -g.slip(), s.size-trips*size+g.slip())
	if step < 0 {
		offset += (trips - 1) * size
	}
	g.emit("%v = %v", end, s.base)
	g.emit("%v += %d", end, trips*step+g.slip())
	g.place(top)
	g.access(size, s.base, offset, s.writable)
	g.body(trips, g.below(2))
	g.emit("%v += %d", s.base, step)
	if width := g.sameOrOther(64); g.chance(70) {
		g.compare(width, s.base, "!=", end, top)
	} else {
		g.compare(width, end, "!=", s.base, top)
	}
	g.observe(s.base)
}

// triangle nests two loops, of which the outer one's counter bounds the inner.
func (g *generator) triangle() {
	s, i, j := g.span(false), g.take(), g.take()
	outer, inner, width, n := g.newLabel(), g.newLabel(), g.width(), 2+g.below(6)
	upper, inclusive := g.chance(50), g.below(2)
	less := [...]string{"<", "<="}[inclusive]
	g.apply(width, i, "=", 1)
	g.place(outer)
	if upper {
		g.apply(width, j, "=", i)
	} else {
		g.apply(width, j, "=", 0)
	}
	g.place(inner)
	p := g.scratch()
	g.emit("%v = %v", p, j)
	g.emit("%v += %v", p, i)
	g.emit("%v += %v", p, s.base)
	last := 2 * n // the largest i+j
	if !upper {
		last += inclusive - 1
	}
	g.access(1, p, s.size-1-last+g.slip(), s.writable)
	g.apply(width, j, "+=", 1)
	if upper {
		g.compare(width, j, "<=", n-1+inclusive, inner)
	} else {
		g.compare(width, j, less, i, inner)
	}
	g.apply(width, i, "+=", 1)
	g.compare(width, i, pick(g, "<", "s<", "!="), n+1, outer)
	g.cost += 10 * n * n * g.repeats
}

// tangle writes blocks that jump to each other at will, which makes loops with several entries and exits.
func (g *generator) tangle() {
	left, iterations, done := g.take(), 2+g.below(10), g.newLabel()
	blocks := make([]string, 2+g.below(4))
	for i := range blocks {
		blocks[i] = g.newLabel()
	}
	g.emit("%v = %d", left, iterations)
	g.branch(pick(g, blocks...))
	for _, label := range blocks {
		g.place(label)
		g.body(iterations, 1)
		g.emit("%v -= 1", left)
		g.emit("if %v s< 0 goto %s", left, done)
		g.branch(pick(g, blocks...))
	}
	g.jump(pick(g, blocks...))
	g.place(done)
}

func (g *generator) mayGotoLoop() {
	top, done := g.newLabel(), g.newLabel()
	if g.chance(70) {
		g.callHelper(LimitMayGoto)
	}
	i := g.take()
	g.emit("%v = 0", i)
	g.place(top)
	g.emit("may_goto %s", done)
	g.body(12, 1)
	g.emit("%v += 1", i)
	g.emit("if %v < 12 goto %s", i, top)
	g.place(done)
	g.observe(i)
}

// longLoop repeats statements for longer than the budget's slack, or for ever.
func (g *generator) longLoop(statements int) {
	i, top, done := g.take(), g.newLabel(), g.newLabel()
	g.emit("%v = 0", i)
	g.place(top)
	before := g.cost
	g.block(statements)
	g.emit("%v += 1", i)
	if g.chance(80) {
		g.emit("if %v > %d goto %s", i, 150_000/(g.cost-before+2), done)
	}
	g.emit("gotol %s", top)
	g.place(done)
	g.release(i)
}

// largeBlock writes so many statements that jumps over them are long in any machine's code.
func (g *generator) largeBlock(statements int) {
	const reach = 200 // statements that a 16-bit jump is sure to get over
	again, top, done := g.take(), g.newLabel(), g.newLabel()
	g.emit("%v = 1", again)
	g.place(top)
	for ; statements > 0; statements -= reach {
		skip := g.newLabel()
		g.emit("if %v & %d goto %s", g.source(), pick(g, 0, 1, 0x100), skip)
		g.body(2, reach)
		g.place(skip)
	}
	g.emit("if %v == 0 goto %s", again, done)
	g.emit("%v = 0", again)
	g.emit("gotol %s", top)
	g.place(done)
	g.release(again)
}
