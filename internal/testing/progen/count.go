package progen

import "math"

// deBruijn holds, by width, multipliers under which each power of two has different top bits.
var deBruijn = map[int]struct {
	multiplier   uint64
	shift, table int // the table is an offset in ConstantRef
}{32: {0x077cb531, 27, 128}, 64: {0x0218a392cd3d5dbf, 58, 160}}

// AddTables writes the tables that programs use into the contents of ConstantRef.
func AddTables(constants []byte) {
	for width, d := range deBruijn {
		for n := range width {
			constants[d.table+int(d.multiplier<<n&(math.MaxUint64>>(64-width))>>d.shift)] = byte(n)
		}
	}
}

// A counting spells out a count of the bits of x, and may get a step wrong.
type counting struct {
	*generator
	x, part, mask register
	bits          int
	sloppiness    int
}

func (g *generator) newCounting() counting {
	c := counting{g, g.value(), g.take(), g.take(), g.width(), pick(g, 0, 0, 0, 5)}
	// Random bits would nearly always start at the very ends, and never be 0.
	if g.chance(70) {
		g.unknown(c.part)
		g.apply(c.bits, c.x, pick(g, "<<=", ">>="), c.part)
	}
	if g.chance(50) {
		g.apply(g.width(), c.x, pick(g, "&=", "&=", "|="), pick(g, 1, 6, 0xff, 0xffff, math.MinInt32, g.imm()))
	}
	return c
}

func (c counting) step(dst register, op string, operand any) {
	if c.chance(c.sloppiness) {
		c.apply(96-c.bits, dst, op, operand)
	} else {
		c.apply(c.bits, dst, op, operand)
	}
}

func (c counting) shifted(by int) {
	c.emit("%v = %v", c.part, c.x)
	c.step(c.part, ">>=", by)
}

func (c counting) number(n uint64) register {
	if n &= math.MaxUint64 >> (64 - c.bits); c.chance(c.sloppiness) {
		n ^= 1 << c.below(64)
	}
	c.constant(c.mask, n)
	return c.mask
}

func (c counting) everyByte(b uint64) register { return c.number(math.MaxUint64 / 0xff * b) }

func (c counting) ones() {
	c.shifted(1)
	c.step(c.part, "&=", c.everyByte(0x55))
	if c.chance(20) { // as clang does where it knows the bit
		c.step(c.x, "&=", -2)
	}
	if c.chance(75) {
		c.step(c.x, "-=", c.part)
	} else {
		c.step(c.x, "&=", c.everyByte(0x55))
		c.step(c.x, "+=", c.part)
	}
	c.shifted(2)
	c.step(c.part, "&=", c.everyByte(0x33))
	c.step(c.x, "&=", c.everyByte(0x33))
	c.step(c.x, "+=", c.part)
	c.shifted(4)
	c.step(c.x, "+=", c.part)
	if !c.chance(c.sloppiness) {
		c.step(c.x, "&=", c.everyByte(0x0f))
	}
	if c.chance(75) {
		c.step(c.x, "*=", c.everyByte(0x01))
		c.step(c.x, ">>=", c.nearly(c.bits-8))
		return
	}
	for by := 8; by < c.bits; by *= 2 {
		c.shifted(by)
		c.step(c.x, "+=", c.part)
	}
	c.step(c.x, "&=", pick(c.generator, 0x7f, 0x7f, 0xff, 0x1f))
}

// smear sets every bit below the highest one.
func (c counting) smear() {
	for by, last := 1, c.bits/pick(c.generator, 2, 2, 2, 4, 8); by <= last; by *= 2 {
		if c.shifted(by); c.chance(c.sloppiness) {
			c.step(c.part, "&=", c.imm())
		}
		c.step(c.x, "|=", c.part)
	}
}

// isolate combines x with something that cancels the bits above its lowest one, or nearly does.
func (c counting) isolate() {
	c.emit("%v = %v", c.part, c.x)
	switch n := c.below(9); c.below(5) {
	case 0: // of x+n, with n folded into both
		c.step(c.x, "+=", n)
		c.step(c.part, "^=", -1)
		c.step(c.part, "+=", c.nearly(1-n))
	case 1, 2:
		c.emit("%s = -%[1]s", c.part.in(c.sameOrOther(c.bits)))
	default:
		c.step(c.part, "+=", c.nearly(-1))
		if c.chance(70) {
			c.step(c.x, "^=", c.nearly(-1))
		}
	}
	c.step(c.x, pick(c.generator, "&=", "&=", "&=", "&=", "^=", "|="), c.part)
}

func (c counting) lookUp() {
	d := deBruijn[c.bits]
	c.step(c.x, "*=", c.number(d.multiplier))
	c.apply(c.bits, c.x, ">>=", d.shift)
	c.emit("%v = map_val(map_by_idx(%d)) + %d", c.part, pick(c.generator, ConstantRef, ConstantRef, ConstantRef, DataRef), c.nearly(d.table))
	c.emit("%v += %v", c.part, c.x)
	c.emit("%v = %s", c.x, at(1, c.part, 0))
}

// bitCount counts the bits that are set.
func (g *generator) bitCount() {
	c := g.newCounting()
	c.ones()
	g.observe(c.x)
}

// zeroCount counts leading or trailing zeros, perhaps with a special case for 0.
func (g *generator) zeroCount() {
	c, zero, done := g.newCounting(), g.newLabel(), g.newLabel()
	guarded := !g.provable && g.chance(40)
	if guarded {
		g.compare(g.sameOrOther(c.bits), c.x, "==", 0, zero)
	}
	switch g.below(3) {
	case 0:
		if c.smear(); g.chance(75) {
			c.step(c.x, "^=", -1)
		}
		c.ones()
	case 1:
		if c.isolate(); !g.provable {
			c.lookUp()
		}
	default:
		if c.isolate(); g.chance(50) {
			c.step(c.x, "+=", -1)
		}
		c.ones()
	}
	if guarded {
		g.jump(done)
		g.place(zero)
		g.apply(64, c.x, "=", pick(g, c.bits, c.bits, 0, -1))
		g.place(done)
	}
	g.observe(c.x)
}
