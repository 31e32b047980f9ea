package proof_test

import (
	"fmt"
	"math/rand/v2"
	"strings"
)

// A generator writes programs that are dense in what the verifier must get right:
// joins, copies, spills, comparisons and accesses that are only just in bounds.
// It does not try to make them safe. The test removes what the verifier objects to.
type generator struct {
	*rand.Rand
	packet bool // r1 is a context with packet pointers, rather than the input
	lines  []string
	labels int
}

// Registers have roles, so that most instructions make sense: r0 and r3 to r7 hold
// numbers, r8 a pointer and r9 the end or the length. r1 and r2 are scratch.
var numbers = []int{0, 3, 4, 5, 6, 7}

// The first slots of each frame keep what the program was given.
const (
	givenSlot  = "*(u64 *)(r10 - 8)"
	lengthSlot = "*(u64 *)(r10 - 16)"
)

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) emit(format string, args ...any) {
	g.lines = append(g.lines, strings.Split(fmt.Sprintf(format, args...), "; ")...)
}

func (g *generator) label() string {
	g.labels++
	return fmt.Sprint("l", g.labels)
}

func (g *generator) number() int { return pick(g, numbers...) }

func (g *generator) constant() int {
	if g.IntN(12) == 0 {
		return pick(g, -1, -8, 255, 1<<31-1, -1<<31, 32, 63)
	}
	return g.IntN(10)
}

func (g *generator) class() string { return pick(g, "r", "r", "w") }

func (g *generator) operand(class string) string {
	if g.IntN(3) == 0 {
		return fmt.Sprint(class, g.number())
	}
	return fmt.Sprint(g.constant())
}

func (g *generator) sign() string {
	return pick(g, "==", "!=", "<", "<=", ">", ">=", ">", "<", "s<", "s<=", "s>", "s>=", "&")
}

func (g *generator) condition() string {
	class := g.class()
	return fmt.Sprintf("%s%d %s %s", class, g.number(), g.sign(), g.operand(class))
}

func (g *generator) slot() string {
	size := pick(g, 1, 2, 4, 4, 8, 8, 8)
	return fmt.Sprintf("*(u%d *)(r10 - %d)", 8*size, 24+8*g.IntN(3)-pick(g, 0, 0, 0, 8-size))
}

func generate(seed uint64, packet bool) string {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), packet: packet}
	g.function(0, 25)
	g.emit("callee:")
	g.function(1, 6)
	g.emit("callback:")
	g.emit("r3 = *(u64 *)(r2 + 0); r3 += %d; if r3 > %d goto +1; *(u64 *)(r2 + 0) = r3; r0 = 0; exit", g.IntN(3), g.IntN(20))
	return strings.Join(g.lines, "\n")
}

func (g *generator) function(depth, size int) {
	g.emit("%s = r1", givenSlot)
	if !g.packet {
		g.emit("%s = r2", lengthSlot)
	}
	if depth == 0 {
		g.emit("r1 = code_addr(callee); r1 = code_addr(callback); r3 = 0")
	}
	g.emit("r6 = r3; r7 = %d", g.constant())
	g.reload()
	g.afterCall()
	g.block(depth, size)
	g.emit("exit")
}

func (g *generator) reload() {
	if g.packet {
		g.emit("r1 = %s; r8 = *(u32 *)(r1 + 0); r9 = *(u32 *)(r1 + 4)", givenSlot)
	} else if g.emit("r8 = %s; r9 = %s", givenSlot, lengthSlot); g.IntN(3) > 0 {
		g.emit("r9 += r8")
	}
}

func (g *generator) afterCall() {
	g.emit("r0 = %d; r3 = r6; r4 = r7; r5 = %d", g.constant(), g.constant())
}

func (g *generator) block(depth, size int) {
	for range size {
		switch n := g.IntN(20); {
		case n < 3 && size > 1:
			g.branch(depth, g.condition(), size/3)
		case n == 3 && size > 1:
			g.loop(depth, size/4)
		case n < 7:
			g.access(depth, size/4)
		case n == 7:
			g.call(depth, size/4)
		case n < 11:
			// An assertion, which is removed unless the verifier proves it.
			g.emit("r1 = 0; if %s goto +1; r1 = *(u8 *)(r1 + 0)", g.condition())
		default:
			g.compute()
		}
	}
}

func (g *generator) compute() {
	dst, class := g.number(), g.class()
	switch g.IntN(12) {
	case 0, 1:
		g.emit("%s%d = %[1]s%[3]d", class, dst, g.number())
	case 2:
		g.emit("r%d = %d", dst, g.constant())
	case 3, 4:
		g.emit("%s = %s", g.slot(), pick(g, fmt.Sprint("r", dst), fmt.Sprint("r", dst), "0", "r8"))
	case 5, 6:
		g.emit("r%d = %s", pick(g, dst, dst, dst, 8), g.slot())
	case 7:
		g.emit(pick(g, "r%d = (s8)r%[1]d", "r%d = (s32)r%[1]d", "w%d = (s16)w%[1]d", "r%d = be16 r%[1]d", "r%d = le32 r%[1]d", "r%d = -r%[1]d"), dst)
	case 8:
		g.emit("%s%d %s %d", class, dst, pick(g, "+=", "+=", "-="), g.constant())
	default:
		g.emit("%s%d %s %s", class, dst, pick(g, "+=", "-=", "&=", "&=", "|=", "^=", "*=", "/=", "%=", "s/=", "s%=", "<<=", ">>=", "s>>="), g.operand(class))
	}
}

func (g *generator) branch(depth int, condition string, size int) {
	other, end := g.label(), g.label()
	g.emit("if %s goto %s", condition, other)
	g.block(depth, 1+g.IntN(size+1))
	g.emit("goto %s; %s:", end, other)
	g.block(depth, g.IntN(size+1))
	g.emit("%s:", end)
}

func (g *generator) loop(depth, size int) {
	head, end := g.label(), g.label()
	if g.IntN(2) == 0 {
		g.emit("%s:; may_goto %s", head, end)
		g.block(depth, 1+size)
		g.emit("if %s goto %s; %s:", g.condition(), head, end)
		return
	}
	g.emit("r7 = 0; %s:", head)
	g.block(depth, 1+size)
	g.emit("r7 += 1; if r7 < %d goto %s", 1+g.IntN(4), head)
}

func (g *generator) use(base string) {
	size := pick(g, 8, 8, 16, 32, 64)
	if at := fmt.Sprintf("*(u%d *)(%s + %d)", size, base, g.IntN(12)-4); g.IntN(4) == 0 {
		g.emit("%s = r%d", at, g.number())
	} else {
		g.emit("r%d = %s", g.number(), at)
	}
}

func (g *generator) access(depth, size int) {
	end := g.label()
	switch g.IntN(8) {
	case 0:
		g.emit("r1 = map_val(map_by_idx(0)) + 0; r1 += r%d", g.number())
		g.use("r1")
	case 1:
		g.emit("r1 = r10; r1 += -40; r1 += r%d", g.number())
		g.use("r1")
	case 2:
		g.emit("r8 += %s", g.operand("r"))
	case 3:
		g.reload()
	case 4:
		g.emit("if r%d %s r9 goto %s; r1 = r8; r1 += r%[1]d", g.number(), g.sign(), end)
		g.use("r1")
	case 5:
		g.use("r8")
	default:
		g.emit("r1 = r8; r1 += %d", g.IntN(12))
		g.emit("if %s goto %s", pick(g, "r1 > r9", "r1 > r9", "r1 >= r9", "r9 < r1", "r9 <= r1", "r1 "+g.sign()+" r9"), end)
		g.block(depth, size)
		g.use("r8")
		g.use("r8")
	}
	g.emit("%s:", end)
}

func (g *generator) call(depth, size int) {
	switch end := g.label(); g.IntN(7) {
	case 0:
		if depth > 0 {
			return
		}
		if g.emit("r1 = %s", givenSlot); !g.packet {
			g.emit("r2 = %s", lengthSlot)
		}
		g.emit("call callee; r6 = r0")
	case 1:
		g.emit("r1 = r%d; call %d; r8 = r0", g.number(), lendOrNull)
		g.afterCall()
		g.block(depth, size)
		g.emit("if r8 %s 0 goto %s", pick(g, "==", "==", "!="), end)
		g.use("r8")
		g.emit("%s:", end)
	case 2:
		g.emit("r2 = r%d; r1 = r10; r1 += -40; call %d", g.number(), fill)
	case 3:
		g.emit("r1 = r%d; r2 = code_addr(callback); r3 = r10; r3 += -32; call %d", g.number(), repeat)
	case 4:
		g.emit("call %d", pick(g, shrink, random))
	default:
		g.emit("call %d; r%d = r0", random, pick(g, 6, 7))
	}
	g.afterCall()
}
