package progen

import "slices"

// A piece is one access of several that together make a word.
type piece struct{ offset, shift int }

// pieces splits a word somewhere in s, in either byte order, and sometimes gets one piece wrong.
func (g *generator) pieces(s span) (size int, pieces []piece) {
	size = pick(g, 1, 1, 1, 2)
	count := pick(g, 2, 3, 4, 4, 8/size, 8/size)
	start, reversed := g.offsetIn(s.size, size*count), g.chance(50)
	for i := range count {
		place := i
		if reversed {
			place = count - 1 - i
		}
		pieces = append(pieces, piece{start + i*size, 8 * size * place})
	}
	if g.chance(20) {
		a, b := &pieces[g.below(count)], pick(g, pieces...)
		*a = pick(g, piece{a.offset, b.shift}, piece{b.offset, a.shift}, piece{a.offset, a.shift + 1})
	}
	if g.chance(50) {
		g.random.Shuffle(count, func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
	}
	return size, pieces
}

func (g *generator) byteWiseLoad() {
	s, word, part := g.span(false), g.take(), g.take()
	size, pieces := g.pieces(s)
	width, join := 64, pick(g, "|=", "|=", "|=", "+=", "^=")
	if size*len(pieces) <= 4 {
		width = g.sameOrOther(32)
	}
	for i, p := range pieces {
		r := part
		if i == 0 {
			r = word
		}
		if g.chance(4) {
			g.load(r, size, s.base, p.offset)
		} else {
			g.emit("%v = %s", r, at(size, s.base, p.offset))
		}
		if p.shift > 0 {
			g.shift(width, r, "<<=", p.shift)
		}
		if i > 0 {
			g.apply(width, word, join, part)
		}
		if s.writable && g.chance(5) {
			g.store(1, s.base, pick(g, pieces...).offset)
		} else if g.chance(4) {
			g.observe(r)
		}
	}
	g.observe(word)
}

func (g *generator) byteWiseStore() {
	s, word, part, width := g.span(true), g.value(), g.take(), g.sameOrOther(64)
	size, pieces := g.pieces(s)
	constant := g.chance(20)
	for _, p := range pieces {
		if constant {
			g.emit("%s = %d", at(size, s.base, p.offset), g.imm())
			continue
		}
		g.emit("%v = %v", part, word)
		g.shift(width, part, ">>=", p.shift)
		g.emit("%s = %v", at(size, s.base, p.offset), part)
		if g.chance(6) {
			g.load(part, 1, s.base, pick(g, pieces...).offset)
			g.observe(part)
		}
	}
}

// byteWiseCopy copies in small pieces and in any order, between places that may overlap.
func (g *generator) byteWiseCopy() {
	const most = argumentSize / 2
	to := g.span(true)
	from := span{g.value(), to.size - 8, true}
	switch g.below(3) {
	case 0:
		from = g.spanIn(from.base, false)
	case 1:
		g.emit("%v = %v", from.base, to.base)
	default:
		g.emit("%v &= %d", from.base, pick(g, 1, 7, 8))
		g.emit("%v += %v", from.base, to.base)
	}
	size, part := pick(g, 1, 1, 1, 2), g.take()
	order := make([]int, 2+g.below(most/size-1))
	for i := range order {
		order[i] = i * size
	}
	length := len(order) * size
	target, source := g.offsetIn(min(to.size, argumentSize), length), g.offsetIn(min(from.size, argumentSize), length)
	switch g.below(6) {
	case 0:
		g.random.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	case 1, 2:
		slices.Reverse(order)
	}
	for _, offset := range order {
		read := offset
		if g.chance(3) {
			read = pick(g, order...)
		}
		g.emit("%v = %s", part, at(size, from.base, source+read))
		g.emit("%s = %v", at(size, to.base, target+offset), part)
		if g.chance(3) {
			g.observe(part)
		}
	}
	g.emit("%v = %s", part, at(8, to.base, min(max(target, 0), argumentSize-8)))
	g.observe(part)
}
