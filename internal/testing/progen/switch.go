package progen

import (
	"math"
	"slices"
)

// A dispatch is a switch statement on x, in the middle of being written.
type dispatch struct {
	*generator
	x, result, spare register
	bits             int
	signed           bool
	cases            []string // labels, of which the first is the default
}

// switchTree writes a switch as compilers do, with cases that choose constants, do other things, or both.
func (g *generator) switchTree() {
	if g.provable { // Linux's verifier would follow every case
		return
	}
	d := &dispatch{g, g.take(), g.value(), g.take(), g.width(), g.chance(50), nil}
	keys := d.chooseKeys()
	for range 2 + g.below(len(keys)) {
		d.cases = append(d.cases, g.newLabel())
	}
	d.search(keys, pick(g, 1, 2, 3, len(keys)))
	end, busy, largest := g.newLabel(), pick(g, 0, 0, 10, 50, 100), pick[uint64](g, 1, 0xff, 0xffff, math.MaxUint32, math.MaxUint64)
	g.release(d.spare)
	for _, label := range d.cases {
		g.place(label)
		switch {
		case !g.chance(busy):
			g.constant(d.result, Interesting(g.random)&largest)
		case g.chance(70):
			g.alu(d.result, d.x)
		default:
			g.block(1)
		}
		if g.chance(90) {
			g.jump(end)
		}
	}
	g.place(end)
	g.observe(d.result)
}

// chooseKeys returns some in order, and makes x likely to be one of them or a neighbour.
func (d *dispatch) chooseKeys() (keys []int32) {
	g := d.generator
	count, stride := pick(g, 3, 4, 6, 9, 14, 30), pick[int32](g, 1, 1, 1, 2, 7, 1021)
	first := pick(g, 0, 0, 1, -4, 48, 250, math.MaxInt32-3, g.imm())
	for i := range int32(count) {
		if i < 3 || g.chance(80) {
			keys = append(keys, first+i*stride)
		}
	}
	g.unknown(d.x)
	if g.chance(85) {
		g.emit("%v %%= %d", d.x, count+2)
		g.emit("%v += -1", d.x)
		g.emit("%v *= %d", d.x, stride)
		g.apply(g.sameOrOther(d.bits), d.x, "+=", first)
	}
	switch g.below(8) {
	case 0, 1:
		g.apply(g.width(), d.x, "&=", pick(g, 7, 15, 0xff, 0xff, 0xffff, 0xf7))
	case 2: // the same low half, in another number
		g.unknown(d.spare)
		g.emit("%v &= 1", d.spare)
		g.emit("%v <<= %d", d.spare, pick(g, 32, 63))
		g.emit("%v ^= %v", d.x, d.spare)
	}
	slices.Sort(keys)
	return keys
}

// search halves the keys until there are few enough to try in turn.
func (d *dispatch) search(keys []int32, few int) {
	g, sign := d.generator, ""
	if d.signed {
		sign = "s"
	}
	if len(keys) > few {
		half, upper := len(keys)/2, g.newLabel()
		g.compare(d.testWidth(), d.x, sign+pick(g, ">", ">="), keys[half-g.below(2)], upper)
		d.search(keys[:half], few)
		g.place(upper)
		d.search(keys[half:], few)
		return
	}
	for _, key := range keys {
		label := pick(g, d.cases[1:]...)
		if g.chance(8) { // for a case that is only this
			g.apply(g.width(), d.result, pick(g, "=", "=", "+="), g.imm())
		}
		if g.chance(90) {
			g.compare(d.testWidth(), d.x, "==", key, label)
			continue
		}
		g.emit("%v = %v", d.spare, d.x)
		if g.apply(d.testWidth(), d.spare, "+=", -key); g.chance(30) {
			g.emit("%v &= 0xff", d.spare)
		}
		g.compare(d.testWidth(), d.spare, pick(g, "<", "<", "<=", sign+"<"), 1+g.below(3), label)
	}
	g.jump(d.cases[0])
}

func (d *dispatch) testWidth() int {
	if d.chance(2) {
		return 96 - d.bits
	}
	return d.bits
}
