package progen

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strconv"
)

// A generator writes one program.
type generator struct {
	*Program
	*function // the one that is being written
	random    *rand.Rand

	// Each program favours a few kinds of statement and lacks others, which finds
	// more than an even mix: one helper call would hide most of an optimiser.
	menu []func(*generator)

	risk     int  // the percentage of chances to misbehave that it takes
	trusting bool // whether it uses Length bytes of input without a check
	provable bool // whether it keeps to what Linux's verifier accepts

	functions []*function // those that are finished, and can be called
	labels    int
}

func newGenerator(seed uint64) *generator {
	return &generator{Program: &Program{Seed: seed}, random: rand.New(rand.NewPCG(seed, 0))}
}

// A kind is a way to write a statement, and how often it is on the menu.
type kind struct {
	percent int
	write   func(*generator)
}

// Generate returns the program for a seed.
func Generate(seed uint64) *Program {
	g := newGenerator(seed)
	g.Length = pick(g, 32, 33, 47, 64, 100, 256)
	g.BigEndian, g.ContextInR1, g.ReadOnlyInput = g.chance(20), g.chance(25), g.chance(20)
	g.MovesInput, g.Entries, g.Probes = g.chance(15), g.chance(15), seed%5 == 2
	g.risk, g.trusting = pick(g, 0, 0, 0, 2, 5, 25), g.chance(50)
	g.chooseMenu(arithmeticKinds(), slotKinds(), memoryKinds(), branchKinds(), loopKinds(), callKinds())
	if g.Probes {
		g.menu = append(g.menu, slices.Repeat([]func(*generator){(*generator).hostLoads}, 1+len(g.menu)/8)...)
	}
	statements := pick(g, 1, 2, 4, 8, 8, 16, 30)
	if g.below(200) == 0 {
		statements = pick(g, 400, 400, 400, 3000)
	}
	g.writeFunctions(pick(g, 0, 0, 0, 0, 1, 1, 2, 5), statements)
	return g.Program
}

func (g *generator) chooseMenu(groups ...[]kind) {
	g.menu = append(g.menu, (*generator).anyALU)
	thinning := pick(g, 100, 100, 30)
	for _, group := range groups {
		for _, k := range group {
			if g.chance(k.percent) && g.chance(thinning) {
				for range pick(g, 1, 1, 2, 6) {
					g.menu = append(g.menu, k.write)
				}
			}
		}
	}
}

// statementRegisters is how many registers any statement may take.
const statementRegisters = 5

// block writes n statements, if there are registers enough, and otherwise plain arithmetic.
func (g *generator) block(n int) {
	maxNesting := 3
	if g.provable { // Linux's verifier follows every path
		maxNesting = 2
	}
	g.nesting++
	for range n {
		held := g.held
		if g.free() < statementRegisters || g.nesting > maxNesting {
			g.anyALU()
		} else {
			pick(g, g.menu...)(g)
		}
		g.held = held
	}
	g.nesting--
}

func (g *generator) emit(format string, args ...any) {
	g.lines = append(g.lines, fmt.Sprintf(format, args...))
	g.cost += g.repeats
}

func (g *generator) newLabel() string {
	g.labels++
	return "L" + strconv.Itoa(g.labels)
}

func (g *generator) place(label string) { g.lines = append(g.lines, label+":") }

func (g *generator) below(n int) int         { return g.random.IntN(n) }
func (g *generator) chance(percent int) bool { return g.below(100) < percent }
func pick[T any](g *generator, from ...T) T  { return from[g.below(len(from))] }

// risky reports whether to do something that may end the run.
func (g *generator) risky() bool { return g.chance(g.risk) }

// slip is usually 0, and when risky 1: the amount by which to get a bound wrong.
func (g *generator) slip() int {
	if g.risky() {
		return 1
	}
	return 0
}

// Interesting returns a number that is often at or near an edge of some width.
func Interesting(random *rand.Rand) uint64 {
	near := uint64(random.IntN(3) - 1)
	switch random.IntN(8) {
	case 0:
		return uint64(random.IntN(70))
	case 1:
		return uint64(random.IntN(9) - 4)
	case 2:
		return 1<<random.IntN(64) + near
	case 3:
		return 1<<(8<<random.IntN(4)-random.IntN(2)) + near
	case 4:
		return -(1 << (8<<random.IntN(4) - random.IntN(2))) + near
	case 5:
		return random.Uint64() >> random.IntN(64)
	}
	return random.Uint64()
}

func (g *generator) imm() int32 { return int32(Interesting(g.random)) }

// A register is r0 to r10.
type register int

const r10 register = 10

func (r register) String() string { return r.in(64) }

// in names the register in a width of 32 or 64 bits.
func (r register) in(width int) string {
	if width == 32 {
		return "w" + strconv.Itoa(int(r))
	}
	return "r" + strconv.Itoa(int(r))
}

func (g *generator) width() int { return pick(g, 32, 64) }

func (g *generator) free() int             { return int(r10) - bits.OnesCount(g.held) }
func (g *generator) holds(r register) bool { return g.held>>r&1 != 0 }

// scratch returns a register that may be overwritten.
func (g *generator) scratch() register {
	if g.free() == 0 {
		panic("progen: a statement took too many registers")
	}
	for {
		if r := register(g.below(int(r10))); !g.holds(r) {
			return r
		}
	}
}

// take is scratch, and keeps others off the register until the statement ends.
func (g *generator) take() register {
	r := g.scratch()
	g.held |= 1 << r
	return r
}

func (g *generator) release(registers ...register) {
	for _, r := range registers {
		g.held &^= 1 << r
	}
}

// source returns any register to read.
func (g *generator) source() register {
	if g.exposed && g.chance(10) {
		return r10
	}
	return register(g.below(int(r10)))
}

// constant sets r to n.
func (g *generator) constant(r register, n uint64) {
	switch {
	case n <= math.MaxUint32 && g.chance(50):
		g.emit("%s = %d", r.in(32), int32(n))
	case int64(n) == int64(int32(n)):
		g.emit("%v = %d", r, int32(n))
	default:
		g.emit("%v = %#x ll", r, n)
	}
}

// unknown sets r to a value that no optimiser can know.
func (g *generator) unknown(r register) {
	if g.provable {
		g.emit("%v = %s", r, at(8, r10, g.buffer+8*g.below(bufferSize/8)))
		return
	}
	g.emit("%v = map_val(map_by_idx(%d)) + 0", r, DataRef)
	g.emit("%v = %s", r, at(8, r, 8*g.below(DataSize/8)))
}

// value takes a register, and leaves in it something of which much, little or nothing is known.
func (g *generator) value() register {
	r := g.take()
	switch g.below(10) {
	case 0:
		g.constant(r, Interesting(g.random))
	case 1, 2:
	case 3:
		g.fetch(r, g.sum)
	case 4, 5, 6:
		g.unknown(r)
		g.narrow(r)
	default:
		g.unknown(r)
	}
	return r
}

// narrow confines r to a range, which often straddles an edge.
func (g *generator) narrow(r register) {
	name := r.in(g.width())
	switch g.below(4) {
	case 0:
		g.emit("%s &= %d", name, pick(g, 1, 3, 7, 0xff, 0xffff, math.MaxInt32, g.imm()))
	case 1:
		g.emit("%s %s %d", name, pick(g, ">>=", "s>>="), pick(g, 1, 24, 29, 31))
	case 2:
		g.emit("%v %s %d", r, pick(g, ">>=", "s>>="), pick(g, 31, 32, 33, 56, 61, 63))
	default:
		g.emit("%s %s %d", name, pick(g, "%=", "s%="), 1+g.below(9))
	}
	if g.chance(50) {
		g.emit("%s += %d", r.in(g.width()), pick(g, -1, -4, math.MaxInt32-2, math.MinInt32, g.imm()))
	}
}

// at spells the memory at base plus offset.
func at(size int, base register, offset int) string { return "*" + pointerTo("u", size, base, offset) }

func pointerTo(sign string, size int, base register, offset int) string {
	return fmt.Sprintf("(%s%d *)(%v %s)", sign, 8*size, base, displacement(offset))
}

func displacement(n int) string {
	if n < 0 {
		return fmt.Sprint("- ", -n)
	}
	return fmt.Sprint("+ ", n)
}
