package progen

// A node is a link and a number.
const nodeSize = 16

// linkedWalk joins nodes into a list or a ring and follows it. Most lie in one region
// and some in another, and when risky the last leads to just outside a region.
func (g *generator) linkedWalk() {
	home, p, next := g.span(true), g.take(), g.take()
	g.emit("%v = %v", p, home.base)
	nodes := 1 + g.below(home.size/nodeSize)
	for i := 1; i < min(nodes, 6); i++ {
		if g.chance(15) {
			g.spanIn(next, true)
		} else {
			g.emit("%v = %v", next, home.base)
			g.emit("%v += %d", next, pick(g, i*nodeSize, i*nodeSize, home.size-nodeSize))
		}
		g.emit("%s = %v", at(8, p, 0), next)
		g.emit("%v = %v", p, next)
	}
	switch {
	case g.risky():
		s := g.spanIn(next, false)
		g.emit("%v += %d", next, pick(g, -1, -8, s.size-nodeSize+1, s.size-8, s.size-7, s.size))
		g.emit("%s = %v", at(8, p, 0), next)
	case g.chance(50):
		g.emit("%s = %v", at(8, p, 0), home.base)
	default:
		g.emit("%s = 0", at(8, p, 0))
	}
	g.emit("%v = %v", p, home.base)
	g.release(home.base)

	left, trips, top, done := next, 2+g.below(12), g.newLabel(), g.newLabel()
	g.emit("%v = %d", left, trips)
	g.place(top)
	for range g.below(3) {
		size := g.size()
		g.access(size, p, pick(g, 8, nodeSize-size), true)
	}
	if g.chance(15) {
		g.emit("lock %s += %v", at(8, p, 8), left)
	}
	if g.risky() { // which may overwrite a link, or end the dynamic region of a node
		g.body(trips, 1)
	}
	g.emit("%v = %s", p, at(8, p, 0))
	g.emit("if %v == 0 goto %s", p, done)
	g.emit("%v -= 1", left)
	g.emit("if %v != 0 goto %s", left, top)
	g.place(done)
	g.observe(p)
	g.cost += 10 * trips * g.repeats
}
