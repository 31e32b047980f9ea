package progen

func branchKinds() []kind {
	return []kind{
		{60, (*generator).ifElse}, {40, (*generator).selection}, {40, (*generator).impliedBranches},
		{15, (*generator).switchChain}, {15, (*generator).earlyExit}, {20, (*generator).lengthBranch},
		{15, (*generator).rareFault}, {25, (*generator).testedFlag}, {20, (*generator).swappedTest},
		{25, (*generator).switchTree},
	}
}

var comparisons = []string{"==", "!=", ">", ">=", "<", "<=", "s>", "s>=", "s<", "s<=", "&"}

// branch writes any conditional jump, on whatever the registers hold.
func (g *generator) branch(label string) {
	g.emitForm(pick(g, conditionForms...), operands{dst: g.source(), src: g.source(), imm: g.imm(), label: label})
}

// compare writes a conditional jump, where the operand is a register or a number.
func (g *generator) compare(width int, r register, comparison string, operand any, label string) {
	if src, ok := operand.(register); ok {
		operand = src.in(width)
	}
	g.emit("if %s %s %v goto %s", r.in(width), comparison, operand, label)
}

func (g *generator) jump(label string) { g.emit("%s %s", pick(g, "goto", "goto", "gotol"), label) }

func (g *generator) ifElse() {
	otherwise, join := g.newLabel(), g.newLabel()
	for range pick(g, 1, 1, 2) {
		g.branch(pick(g, otherwise, otherwise, join))
	}
	if g.provable { // Linux refuses code that nothing reaches
		g.branch(otherwise)
	}
	g.block(g.below(3))
	g.jump(join)
	g.place(otherwise)
	g.block(g.below(3))
	g.place(join)
}

// selection writes a minimum, a flag or another choice that needs no branch.
func (g *generator) selection() {
	x, y, result, join := g.value(), g.value(), g.value(), g.newLabel()
	result = pick(g, result, result, x)
	arm := func() {
		for range pick(g, 1, 1, 2) {
			r := pick(g, result, result, result, y)
			switch g.below(4) {
			case 0:
				g.alu(r, pick(g, x, y))
			case 1:
				g.apply(g.width(), r, "=", pick(g, 0, 1, -1, g.imm()))
			default:
				g.apply(g.width(), r, pick(g, "=", "=", "+="), pick(g, x, y))
			}
		}
	}
	skip := pick(g, join, g.newLabel())
	g.compare(g.width(), x, pick(g, comparisons...), pick[any](g, y, y, 0, g.imm()), skip)
	arm()
	if skip != join {
		g.jump(join)
		g.place(skip)
		arm()
	}
	g.place(join)
	g.observe(result)
	g.observe(y)
}

// testedFlag chooses between two constants, and branches on the choice.
func (g *generator) testedFlag() {
	x, y, flag, chosen, skip := g.value(), g.value(), g.take(), g.newLabel(), g.newLabel()
	first, second := pick(g, 1, 1, -1, g.imm()), pick(g, 0, 0, 1, g.imm())
	g.apply(g.width(), flag, "=", first)
	g.compare(g.width(), x, pick(g, comparisons...), pick[any](g, y, g.imm()), chosen)
	g.apply(g.width(), flag, "=", second)
	g.place(chosen)
	g.compare(g.width(), flag, pick(g, comparisons...), pick(g, first, second, 0), skip)
	g.observe(pick(g, x, flag))
	g.block(g.below(2))
	g.place(skip)
}

// swappedTest compares a number in the other byte order with one that it may well be.
func (g *generator) swappedTest() {
	x, y, skip, width := g.value(), g.take(), g.newLabel(), pick(g, 16, 16, 32, 64)
	g.apply(64, y, "=", x)
	g.apply(g.width(), y, "&=", pick(g, 1, 0x100, 0x101, 0x101, 0x1_0001, 0x100_0001, -1))
	g.emit("%v = bswap%d %[1]v", y, width)
	g.compare(g.width(), y, pick(g, "==", "==", "!=", "&", ">", "s<"), pick(g, 0, 1, 0x100, 0x101, 0x1_0000, 0x1_0100, 0x100_0000, -1), skip)
	g.observe(pick(g, x, y))
	g.place(skip)
}

// impliedBranches tests one value several times, so that earlier tests nearly decide later ones.
func (g *generator) impliedBranches() {
	x, y, edge, end := g.value(), g.value(), g.imm(), g.newLabel()
	for range 2 + g.below(3) {
		next := pick(g, end, g.newLabel())
		g.compare(g.width(), x, pick(g, comparisons...), pick[any](g, edge+int32(g.below(3)-1), edge, 0, y), next)
		if g.chance(30) {
			g.alu(x, y)
		} else if g.chance(30) {
			g.apply(g.width(), x, "+=", pick(g, 1, -1, -edge))
		}
		g.observe(x)
		if next != end {
			g.place(next)
		}
		if g.chance(15) {
			x, y = y, x
		}
	}
	g.place(end)
}

// lengthBranch depends on the input's length, near a value that accesses may have implied.
func (g *generator) lengthBranch() {
	if g.provable {
		return
	}
	start, length, skip := g.take(), g.take(), g.newLabel()
	g.inputStart(start)
	g.inputBound(length, start, false)
	if g.chance(30) {
		g.alu(length, g.source())
	}
	g.compare(g.width(), length, pick(g, comparisons...), pick(g, 0, 1, g.Length-1, g.Length, g.Length+1, g.Length+9), skip)
	g.observe(length)
	g.place(skip)
}

// switchChain writes a switch whose cases may fall through.
func (g *generator) switchChain() {
	x, end := g.value(), g.newLabel()
	g.emit("%v &= 7", x)
	cases := make([]string, 2+g.below(4))
	for i := range cases {
		cases[i] = g.newLabel()
		g.compare(g.width(), x, pick(g, "==", "==", "s<="), i, cases[i])
	}
	g.release(x)
	for _, label := range cases {
		if g.chance(70) {
			g.jump(end)
		}
		g.place(label)
		g.block(1)
	}
	g.place(end)
}

// earlyExit leaves the function now and then: by its epilogue, at once, or through another function's code.
func (g *generator) earlyExit() {
	x, stay := g.value(), g.newLabel()
	g.emit("if %v & %d goto %s", x, pick(g, 7, 0x1f0, -1), stay)
	switch {
	case g.provable || g.chance(50):
		g.emit("gotol %s", g.end)
	case len(g.functions) > 0 && g.chance(60):
		g.emit("gotol %s", pick(g, g.functions...).end)
	default:
		g.fetch(0, g.sum)
		g.emit("exit")
	}
	g.place(stay)
}

// rareFault ends some runs with any kind of fault, wherever the program has got to.
func (g *generator) rareFault() {
	if g.provable {
		return
	}
	r, skip := g.take(), g.newLabel()
	g.unknown(r)
	g.emit("%v %%= 11", r)
	g.emit("if %v != 5 goto %s", r, skip)
	switch g.below(5) {
	case 0:
		g.emit("%v <<= 8", r)
		g.callx(r)
	case 1:
		g.emit("r1 = %d", g.below(2))
		g.emit("call %d", Fail)
	case 2:
		g.emit("lock %s += %v", at(8, g.span(true).base, 4), r)
	case 3:
		g.emit("%v = map_val(map_by_idx(%d)) + 0", r, ConstantRef)
		g.store(g.size(), r, 0)
	default:
		g.load(g.scratch(), g.size(), r, 0)
	}
	g.place(skip)
}
