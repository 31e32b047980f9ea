package progen

func slotKinds() []kind {
	return []kind{{70, (*generator).slotAccess}, {30, (*generator).shuffleSlots}}
}

// slotAccess uses a word of the frame, whole or in part.
func (g *generator) slotAccess() {
	slot := g.below(g.slots)
	for range 1 + g.below(3) {
		size, offset := 8>>(slot%3), slotOffset(slot)
		switch {
		case g.risky() && g.chance(20):
			offset = pick(g, 1-size, -513, 0)
		case g.exposed && g.chance(30):
			offset = g.buffer + g.below(bufferSize/size)*size
		case g.chance(15):
			size = g.size()
			offset += g.below(8/size) * size
		case g.chance(5) && !g.provable:
			offset -= g.below(8)
		}
		g.access(size, r10, offset, true)
	}
}

// shuffleSlots makes many values live at once, and moves them round in a cycle.
func (g *generator) shuffleSlots() {
	carried, next := g.value(), g.take()
	for _, slot := range g.random.Perm(g.slots)[:1+g.below(g.slots)] {
		g.emit("%v = %s", next, at(8, r10, slotOffset(slot)))
		if g.chance(40) {
			g.apply(64, carried, pick(g, "+=", "^=", "-="), next)
		}
		g.emit("%s = %v", at(8, r10, slotOffset(slot)), carried)
		carried, next = next, carried
	}
	g.observe(carried)
}
