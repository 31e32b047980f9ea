package progen

import (
	"math"
	"strconv"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

func arithmeticKinds() []kind {
	return []kind{
		{80, (*generator).tableALU}, {40, (*generator).algebra}, {30, (*generator).repeated},
		{40, (*generator).extension}, {30, (*generator).rotation}, {40, (*generator).division},
		{30, (*generator).remainder}, {30, (*generator).multiplication}, {20, (*generator).difference},
		{20, (*generator).bitCount}, {20, (*generator).zeroCount}, {30, (*generator).lowBits},
	}
}

// formsOf returns the rows of the instruction table whose operation matches.
func formsOf(matches func(isa.Op) bool) (forms []*isa.Form) {
	for form := range isa.Forms() {
		if matches(form.Op) {
			forms = append(forms, form)
		}
	}
	return forms
}

var (
	aluForms       = formsOf(isa.Op.IsALU)
	conditionForms = formsOf(isa.Op.IsCondition)
	atomicForms    = formsOf(isa.Op.IsAtomic)
	packetForms    = formsOf(func(op isa.Op) bool { return op == isa.LoadPacket })
)

// operands fill in a row of the instruction table.
type operands struct {
	dst, src register
	imm      int32
	offset   int
	label    string
}

func (g *generator) emitForm(form *isa.Form, o operands) {
	line := form.LLVM
	for _, p := range [...][2]string{
		{"{dst}", strconv.Itoa(int(o.dst))}, {"{src}", strconv.Itoa(int(o.src))}, {"{imm}", strconv.Itoa(int(o.imm))},
		{"{+off}", displacement(o.offset)}, {"{jump}", o.label},
	} {
		line = strings.ReplaceAll(line, p[0], p[1])
	}
	g.emit("%s", line)
}

// anyALU writes any arithmetic instruction, on whatever the registers hold.
func (g *generator) anyALU() { g.alu(g.scratch(), g.source()) }

func (g *generator) alu(dst, src register) {
	form, imm := pick(g, aluForms...), g.imm()
	switch form.Op {
	case isa.Lsh, isa.Rsh, isa.Arsh:
		if g.provable || g.chance(80) {
			imm &= int32(form.Width - 1)
		}
	case isa.Div, isa.SDiv, isa.Mod, isa.SMod:
		if g.provable && imm == 0 {
			imm = -1
		}
	}
	g.emitForm(form, operands{dst: dst, src: src, imm: imm})
}

// tableALU writes a short chain of instructions on fresh values.
func (g *generator) tableALU() {
	x, y := g.value(), g.value()
	for range 1 + g.below(4) {
		g.alu(pick(g, x, x, y), pick(g, x, y, y))
	}
	g.observe(x)
	g.observe(y)
}

// sameOrOther usually returns width, and for a near miss the other one.
func (g *generator) sameOrOther(width int) int {
	if g.chance(12) {
		return 96 - width
	}
	return width
}

// nearly usually returns n, and for a near miss a neighbour.
func (g *generator) nearly(n int) int { return n + pick(g, 0, 0, 0, 0, 0, 0, 0, 0, 1, -1) }

// apply writes dst op= operand, where the operand is a register or a number.
func (g *generator) apply(width int, dst register, op string, operand any) {
	if src, ok := operand.(register); ok {
		operand = src.in(width)
	}
	g.emit("%s %s %v", dst.in(width), op, operand)
}

func (g *generator) shift(width int, r register, op string, count int) {
	g.apply(width, r, op, count&(width-1))
}

// algebra writes operations that cancel, combine or do nothing, and some that only seem to.
func (g *generator) algebra() {
	x, y, width := g.value(), g.value(), g.width()
	pair := pick(g, [][2]string{
		{"+=", "-="}, {"-=", "+="}, {"+=", "+="}, {"^=", "^="}, {"&=", "|="}, {"|=", "&="}, {"&=", "&="}, {"|=", "|="},
		{"*=", "*="}, {"+=", "*="}, {"*=", "/="}, {"/=", "/="}, {"%=", "%="}, {"s/=", "s/="}, {"=", "-="}, {"=", "^="},
	}...)
	number := func() int32 {
		if n := pick(g, 0, 1, -1, 2, 0xff, g.imm(), g.imm()); n != 0 || !g.provable {
			return n
		}
		return 1
	}
	first := pick[any](g, x, y, y, number(), number(), number())
	g.apply(width, x, pair[0], first)
	if g.chance(15) {
		g.emit("%s = -%[1]s", x.in(g.sameOrOther(width)))
	}
	g.apply(g.sameOrOther(width), x, pair[1], pick[any](g, first, first, number(), y))
	g.observe(x)
}

// repeated computes one thing twice, or two things that are nearly the same.
func (g *generator) repeated() {
	x, y, result, width := g.value(), g.value(), g.take(), g.width()
	op := pick(g, "+=", "-=", "*=", "/=", "s%=", "&=", "^=", "<<=", "s>>=")
	for range 2 {
		g.emit("%v = %v", result, x)
		g.apply(g.sameOrOther(width), result, op, y)
		g.observe(result)
		if g.chance(40) {
			x, y = y, x
		}
	}
}

// difference subtracts two sums that have a term in common.
func (g *generator) difference() {
	x, y, other, width := g.value(), g.value(), g.take(), g.width()
	term := pick[any](g, y, g.imm(), int32(g.below(16)))
	g.emit("%v = %v", other, pick(g, x, x, y))
	g.apply(g.sameOrOther(width), x, "+=", term)
	if g.chance(60) {
		g.apply(g.sameOrOther(width), other, "+=", pick[any](g, term, term, g.imm()))
	}
	g.apply(g.sameOrOther(width), x, "-=", other)
	g.observe(x)
}

// extension writes shifts and masks that amount to an extension or a bit field.
func (g *generator) extension() {
	x, width := g.value(), g.width()
	for range 1 + g.below(2) {
		count := pick(g, width-8, width-16, 32, g.below(width))
		switch g.below(6) {
		case 0:
			g.shift(width, x, pick(g, ">>=", "s>>="), count)
			g.apply(g.sameOrOther(width), x, "&=", pick(g, 1, 0xff, 0xffff, -1, math.MaxInt32))
		case 1:
			g.shift(width, x, pick(g, ">>=", "s>>=", "<<="), count)
			g.shift(g.sameOrOther(width), x, pick(g, ">>=", "s>>=", "<<="), pick(g, count, g.below(width)))
		case 2:
			g.emit("%v = %s%d %[1]v", x, pick(g, "be", "le", "bswap"), pick(g, 16, 32, 64))
		default:
			g.shift(width, x, "<<=", count)
			g.shift(g.sameOrOther(width), x, pick(g, ">>=", "s>>="), g.nearly(count)-pick(g, 0, 0, 0, 2, 3))
		}
	}
	g.observe(x)
}

// rotation writes a rotate as compilers spell it, by a constant or a register.
func (g *generator) rotation() {
	x, low, width := g.value(), g.take(), g.width()
	left, right := "<<=", pick(g, ">>=", ">>=", ">>=", ">>=", "s>>=")
	if g.chance(30) {
		left, right = right, left
	}
	g.emit("%v = %v", low, x)
	switch count := g.below(width); g.below(4) {
	case 0:
		by := g.value()
		g.apply(width, x, left, by)
		g.emit("%s = -%[1]s", by.in(g.width()))
		g.apply(g.width(), by, pick(g, "&=", "+="), pick(g, width-1, width-1, width))
		g.apply(g.sameOrOther(width), low, right, by)
	case 1: // in 32 bits, without 32-bit instructions
		mask := g.take()
		count %= 32
		g.constant(mask, math.MaxUint32<<g.nearly(32-count)&math.MaxUint32)
		g.emit("%v &= %v", low, mask)
		g.shift(64, low, ">>=", 32-count)
		g.shift(64, x, "<<=", count)
	default:
		g.shift(width, x, left, count)
		g.shift(g.sameOrOther(width), low, right, g.nearly(width-count))
	}
	g.apply(g.sameOrOther(width), x, pick(g, "|=", "|=", "^=", "+="), low)
	g.observe(x)
}

// lowBits computes in 64 bits, and then reads a field that ends at about the 32nd.
func (g *generator) lowBits() {
	x, y := g.value(), g.value()
	for range 1 + g.below(3) {
		g.apply(64, x, pick(g, "+=", "*=", "^=", "-=", "|=", "<<=", ">>="), pick[any](g, y, y, g.below(40)))
	}
	size := pick(g, 1, 5, 6, 8, 16, 1+g.below(31))
	g.shift(64, x, pick(g, ">>=", "s>>="), 32-size+pick(g, 0, 0, 1, -1))
	if size == 5 || size == 6 {
		g.apply(g.width(), y, pick(g, "<<=", ">>=", "s>>="), x)
		g.emit("%v = %v", x, y)
	} else {
		g.emit("%v &= %d", x, 1<<size-1)
	}
	g.observe(x)
	g.emit("%v = 0", x) // so that nothing else reads it
}

// divisor returns a constant operand: an immediate, or a register that holds one.
func (g *generator) divisor() (operand any, n uint64) {
	n = pick(g, uint64(1+g.below(20)), uint64(-1-g.below(20)), pick[uint64](g, 7, 10, 641, 1000, 65521, 1_000_000_007), Interesting(g.random))
	if int32(n) != 0 && g.chance(60) {
		return int32(n), uint64(int32(n))
	}
	r := g.take()
	g.constant(r, n)
	return r, n
}

func (g *generator) division() {
	x, width := g.value(), g.width()
	by, n := g.divisor()
	if n != 0 && g.chance(40) {
		// A wrong reciprocal shows first next to a large multiple of the divisor.
		top := pick[uint64](g, math.MaxUint64, math.MaxInt64) >> (64 - width)
		r := g.take()
		g.constant(r, top/n*n-2)
		g.emit("%v &= 3", x)
		g.emit("%v += %v", x, r)
	}
	g.apply(width, x, pick(g, "/=", "s/=", "%=", "s%="), by)
	g.observe(x)
}

// remainder writes x - x/c*c.
func (g *generator) remainder() {
	x, quotient, width := g.value(), g.take(), g.width()
	by, n := g.divisor()
	if g.chance(20) {
		by = g.value()
	}
	g.apply(g.sameOrOther(width), quotient, "=", x)
	g.apply(width, quotient, pick(g, "/=", "s/="), by)
	if g.chance(30) {
		g.observe(quotient)
	}
	g.apply(g.sameOrOther(width), quotient, "*=", pick[any](g, by, by, by, by, int32(n)+1))
	g.apply(g.sameOrOther(width), x, "-=", quotient)
	g.observe(x)
}

// multiplication writes what may become shifts and scaled additions.
func (g *generator) multiplication() {
	x, width := g.value(), g.width()
	g.apply(width, x, "*=", pick(g, int32(g.below(84)-10), 1<<g.below(32)+int32(g.below(3)-1), -1<<g.below(32), g.imm()))
	if g.chance(50) {
		g.apply(g.sameOrOther(width), x, pick(g, "+=", "-="), g.value())
		g.apply(g.sameOrOther(width), x, "+=", g.imm())
	}
	g.observe(x)
}
