package progen

import (
	"math"
	"slices"
	"strings"
)

// A counter is an induction variable and the test that keeps its loop going.
type counter struct {
	start, limit     uint64
	step             int32
	width, testWidth int
	comparison       string
	testsOld         bool // the value from before the step
}

// values returns what the counter holds in each iteration of a loop that tests at the
// bottom, or nil if there would be more than most.
func (c counter) values(most int) (values []uint64) {
	for i := c.start; len(values) < most; {
		values = append(values, i)
		tested := i
		if i += uint64(c.step); c.width == 32 {
			i = uint64(uint32(i))
		}
		if !c.testsOld {
			tested = i
		}
		if !holds(c.comparison, c.testWidth, tested, c.limit) {
			return values
		}
	}
	return nil
}

func holds(comparison string, width int, a, b uint64) bool {
	a, b = a<<(64-width), b<<(64-width)
	if unsigned, signed := strings.CutPrefix(comparison, "s"); signed {
		comparison, a, b = unsigned, a^1<<63, b^1<<63
	}
	return a < b && strings.Contains(comparison, "<") || a > b && strings.Contains(comparison, ">") ||
		a == b && comparison != "!=" && strings.HasSuffix(comparison, "=") || a != b && comparison == "!="
}

var opposite = map[string]string{
	"!=": "==", "<": ">=", "<=": ">", ">": "<=", ">=": "<", "s<": "s>=", "s<=": "s>", "s>": "s<=", "s>=": "s<",
}

// newCounter draws counters until one ends, which may be only by wrapping round.
func (g *generator) newCounter(most int) (counter, []uint64) {
	for {
		c := counter{
			step: pick[int32](g, 1, 1, 1, -1, -1, 2, -2, 3, 4, -4, 8, 7, 1<<28, math.MinInt32), width: g.width(),
			comparison: pick(g, "!=", "!=", "<", "<=", ">", ">=", "s<", "s<=", "s>", "s>="), testsOld: g.chance(30),
		}
		c.testWidth = g.sameOrOther(c.width)
		trips := 1 + g.below(most)
		edge := pick[uint64](g, 0, 0, 0, 0, 1<<31, 1<<32, 1<<63, math.MaxUint64, 1000)
		c.start = edge - uint64(c.step)*uint64(pick(g, 0, 0, trips, g.below(trips)))
		c.limit = c.start + uint64(c.step)*uint64(trips) + uint64(g.nearly(0))
		if c.width == 32 {
			c.start = uint64(uint32(c.start))
		}
		if values := c.values(most + 1); len(values) > 1 || len(values) == 1 && g.chance(5) {
			return c, values
		}
	}
}

// countedLoop writes a loop with a known count, that mostly walks an array to its very end.
func (g *generator) countedLoop() {
	most := pick(g, 3, 8, 17, 64)
	if g.provable || g.repeats > 20 {
		most = 3
	}
	c, values := g.newCounter(most)
	i, top, done := g.take(), g.newLabel(), g.newLabel()
	var s span
	if !g.provable && g.chance(75) {
		s = g.span(false)
	}
	g.constant(i, c.start)
	if !g.provable && g.chance(15) { // a later start, of which only the range is known
		g.unknown(i)
		g.emit("%v &= 1", i)
		g.emit("%v *= %d", i, int32(min(len(values)-1, 1))*c.step)
		start := g.scratch()
		g.constant(start, c.start)
		g.apply(c.width, i, "+=", start)
	}
	g.place(top)
	if s.size > 0 {
		g.element(s, i, values)
	}
	if g.chance(20) {
		g.branch(done)
	}
	g.body(len(values), g.below(3))
	skip := g.newLabel()
	if g.chance(40) { // a test that the counter's range only just decides, or fails to
		edge := pick(g, values[0], values[len(values)-1]) + uint64(g.below(3)-1)
		g.compare(g.width(), i, pick(g, comparisons...), int32(edge), skip)
		g.observe(i)
	} else if g.chance(40) {
		g.observe(i)
	}
	g.place(skip)
	if g.chance(15) { // through the frame, as without optimisation
		g.keep(spareAt, i)
		g.fetch(i, spareAt)
	}
	g.advance(c, i, top, done)
	g.place(done)
	g.observe(i)
}

// advance steps a counter and goes round again or on to done.
func (g *generator) advance(c counter, i register, top, done string) {
	tested := i
	if c.testsOld {
		tested = g.take()
		g.emit("%v = %v", tested, i)
	}
	if g.chance(20) && c.step != math.MinInt32 {
		g.apply(c.width, i, "-=", -c.step)
	} else {
		g.apply(c.width, i, "+=", c.step)
	}
	if c.testWidth == 32 && c.comparison[0] != 's' && g.chance(25) { // as without 32-bit jumps
		wide := g.take()
		g.emit("%v = %v", wide, tested)
		g.emit("%v <<= 32", wide)
		g.emit("%v >>= 32", wide)
		tested, c.testWidth, c.limit = wide, 64, uint64(uint32(c.limit))
	}
	var limit any = int32(c.limit)
	if c.testWidth == 64 && uint64(int32(c.limit)) != c.limit || g.chance(20) {
		r := g.scratch()
		g.constant(r, c.limit)
		limit = r
	}
	if g.chance(60) {
		g.compare(c.testWidth, tested, c.comparison, limit, top)
	} else {
		g.compare(c.testWidth, tested, opposite[c.comparison], limit, done)
		g.jump(top)
	}
}

// element accesses s at an index made from i, which takes the given values.
func (g *generator) element(s span, i register, values []uint64) {
	index, size := g.take(), g.size()
	indexes := make([]int64, len(values))
	form := pick(g, "%[1]v = %[2]v", "%[1]v = %[2]v", "w%[1]d = w%[2]d", "%[1]v = (s32)%[2]v")
	for n, v := range values {
		switch indexes[n] = int64(v); {
		case form[0] == 'w':
			indexes[n] = int64(uint32(v))
		case strings.Contains(form, "s32"):
			indexes[n] = int64(int32(v))
		}
	}
	g.emit(form, index, i)
	low, stride := slices.Min(indexes), pick(g, 1, size)
	spread := uint64(slices.Max(indexes) - low)
	if spread > uint64((s.size-size)/stride) {
		stride = 1
	}
	if spread > uint64(s.size-size) {
		if spread = 15; !g.risky() { // or else it leaves the array when it wraps
			g.emit("%v &= 15", index)
			low = 0
		}
	}
	offset := pick(g, -g.slip(), s.size-size-int(spread)*stride+g.slip())
	if -1000 < low && low < 1000 {
		offset -= int(low) * stride
	} else {
		r := g.scratch()
		g.constant(r, uint64(low))
		g.emit("%v -= %v", index, r)
	}
	g.scale(index, stride)
	g.emit("%v += %v", index, s.base)
	g.access(size, index, offset, s.writable)
	g.release(index)
}
