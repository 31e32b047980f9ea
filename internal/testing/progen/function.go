package progen

import (
	"slices"
	"strconv"
)

// A function is called with the input in r1 and r2, as a program is, and with
// argumentSize bytes to write at r3. Whatever else is in r0 to r9 flows in too.
type function struct {
	name  string
	lines []string
	end   string // the label of its epilogue

	input, length, argument, sum home

	held    uint // the registers that statements must leave alone
	slots   int  // how many words of the frame hold values
	buffer  int  // where in the frame the bufferSize bytes are that pointers lead to
	exposed bool // whether it may take the frame's address
	isMain  bool
	called  bool // directly

	nesting int
	repeats int // how often the statement being written may run in one call
	cost    int // an estimate of the instructions that one call runs
}

// A frame holds, from the top: the homes, registers saved around a call, a spare word, the slots, and the buffer.
const (
	savedAt      = -40
	spareAt      = savedAt - 6*8
	slotsAt      = spareAt
	bufferSize   = 64
	argumentSize = 32
)

// maxCost keeps loops and calls from multiplying without bound.
const maxCost = 4000

// A home is where a function keeps a value: a register, or if negative an offset from r10.
type home int

func (g *generator) fetch(r register, h home) {
	if h < 0 {
		g.emit("%v = %s", r, at(8, r10, int(h)))
	} else {
		g.emit("%v = %v", r, register(h))
	}
}

func (g *generator) keep(h home, r register) {
	if h < 0 {
		g.emit("%s = %v", at(8, r10, int(h)), r)
	} else if register(h) != r {
		g.emit("%v = %v", register(h), r)
	}
}

// newHome finds a home for what r holds: r itself, one of r6 to r9, or the frame at offset.
func (g *generator) newHome(r register, offset int) home {
	h := pick(g, home(offset), home(offset), home(offset), home(r), home(6+g.below(4)))
	if h >= 0 && (g.holds(register(h)) || g.free() <= statementRegisters+2) {
		h = home(offset)
	}
	if h >= 0 {
		g.held |= 1 << h
	}
	g.keep(h, r)
	return h
}

// observe folds r into the function's result, in a way that loses no bit of either.
func (g *generator) observe(r register) {
	sum := register(g.sum)
	if g.sum < 0 {
		held := g.held
		g.held |= 1 << r
		sum, g.held = g.scratch(), held
		g.fetch(sum, g.sum)
	}
	g.emit("%v *= %d", sum, pick(g, 3, 33, 16777619))
	g.emit("%v %s %v", sum, pick(g, "+=", "^=", "-="), r)
	g.keep(g.sum, sum)
}

// writeFunctions writes main, and callees that each may call those before it.
func (g *generator) writeFunctions(callees, statements int) {
	for i := range callees {
		g.begin("f" + strconv.Itoa(i))
		g.block(g.below(min(statements, 6) + 1))
		g.finish()
	}
	g.begin("main")
	switch {
	case statements > 100:
		g.largeBlock(statements)
	case !g.provable && statements < 20 && g.chance(2):
		g.longLoop(statements)
	default:
		g.block(statements)
	}
	for _, f := range g.functions {
		if !f.called && g.chance(85) {
			g.call(f)
		}
	}
	g.finish()
	for _, f := range slices.Backward(g.functions) {
		g.Lines = append(g.Lines, f.lines...)
	}
}

func (g *generator) begin(name string) {
	g.function = &function{name: name, end: g.newLabel(), isMain: name == "main", repeats: 1, slots: pick(g, 1, 2, 4, 12, 40)}
	g.buffer = pick(g, slotsAt-8*g.slots-bufferSize, -512)
	g.place(name)
	if g.provable {
		g.provablePrologue()
		return
	}
	g.exposed = g.chance(40)
	g.input = g.newHome(1, -8)
	if !g.ContextInR1 {
		g.length = g.newHome(2, -16)
	}
	if !g.isMain {
		g.argument = g.newHome(3, -24)
	}
	g.sum = g.newHome(4, -32)
	for range g.below(6) {
		g.unknown(g.scratch())
	}
}

// finish folds what is live into r0. Some functions fold less, so that values die too.
func (g *generator) finish() {
	g.place(g.end)
	share := pick(g, 100, 100, 30, 0)
	for r := range r10 {
		if !g.holds(r) && g.chance(share) && g.sum >= 0 {
			g.observe(r)
		}
	}
	if g.sum < 0 {
		// Fetching the sum would overwrite one of the registers.
		for r := register(1); r < r10; r++ {
			if !g.holds(r) && g.chance(share) {
				g.emit("r0 *= 3")
				g.emit("r0 += %v", r)
			}
		}
		g.observe(0)
	}
	r := g.take()
	for slot := range g.slots {
		if g.chance(share) {
			g.emit("%v = %s", r, at(8, r10, slotOffset(slot)))
			g.observe(r)
		}
	}
	for offset := 0; g.exposed && offset < bufferSize; offset += 8 {
		if g.chance(share) {
			g.emit("%v = %s", r, at(8, r10, g.buffer+offset))
			g.observe(r)
		}
	}
	g.fetch(0, g.sum)
	g.emit("exit")
	g.functions = append(g.functions, g.function)
}

func slotOffset(slot int) int { return slotsAt - 8*(slot+1) }
