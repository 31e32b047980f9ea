package progen

import "math/bits"

// confine leaves r between 0 and the number that it returns, which is at most limit, or else jumps to skip.
func (g *generator) confine(r register, limit int, skip string) int {
	width := g.width()
	switch g.below(7) {
	case 0:
		mask := 1<<(bits.Len(uint(limit+1))-1) - 1
		mask &^= pick(g, 0, 0, 1, 2)
		g.apply(width, r, "&=", mask)
		return mask
	case 1:
		g.apply(width, r, pick(g, "%=", "%=", g.ifRisky("s%=", "%=")), limit+1)
	case 2:
		keep := max(bits.Len(uint(limit+1))-1, 1)
		g.apply(width, r, g.ifRisky("s>>=", ">>="), width-keep)
		return 1<<keep - 1
	case 3: // a clamp
		fine := g.newLabel()
		g.emit("if %v %s %d goto %s", r, g.ifRisky("s<=", "<="), limit, fine)
		g.emit("%v = %d", r, limit)
		g.place(fine)
	case 4:
		g.emit("%v s%%= %d", r, 2*limit+2)
		g.emit("if %s s> %d goto %s", r.in(width), limit, skip)
		g.emit("if %s s< %d goto %s", r.in(g.width()), -g.slip(), skip)
	default:
		// Comparing 32 bits says nothing of the rest.
		if !g.risky() {
			g.apply(width, r, "%=", limit+3)
		}
		if g.chance(50) {
			g.emit("if %s > %d goto %s", r.in(width), limit, skip)
		} else {
			g.emit("if %s >= %d goto %s", r.in(width), limit+1, skip)
		}
	}
	return limit
}

func (g *generator) ifRisky(wrong, right string) string {
	if g.risky() {
		return wrong
	}
	return right
}

// scale multiplies r by n as a compiler would.
func (g *generator) scale(r register, n int) {
	if n&(n-1) != 0 || g.chance(20) {
		g.emit("%v *= %d", r, n)
	} else if n > 1 {
		g.emit("%v <<= %d", r, bits.TrailingZeros(uint(n)))
	}
}

// indexedAccess reaches an element of an array by an index whose range is known.
func (g *generator) indexedAccess() {
	s, index, size, skip := g.span(false), g.value(), g.size(), g.newLabel()
	stride := pick(g, 1, size, size, 3, 16)
	reach := g.confine(index, min((s.size-size)/stride, pick(g, 1, 3, 7, 1000)), skip)*stride + size
	g.scale(index, stride)
	offset := pick(g, -g.slip(), s.size-reach+g.slip())
	switch g.below(4) {
	case 0:
		g.emit("%v += %v", index, s.base)
		s.base = index
	case 1:
		g.emit("%v -= %v", s.base, index)
		offset += reach - size
	default:
		g.emit("%v += %v", s.base, index)
	}
	g.access(size, s.base, offset, s.writable)
	g.place(skip)
}

// checkedInput reaches the input after one of the usual comparisons with its length.
func (g *generator) checkedInput() {
	p, bound, skip := g.take(), g.take(), g.newLabel()
	size, index := g.size(), g.value()
	offset := g.below(12)
	need := offset + size - g.slip()
	g.inputStart(p)
	if !g.risky() { // or else the sums below may wrap
		g.apply(g.width(), index, "&=", pick(g, 0, 7, 31, 63, 255))
	}
	switch g.below(4) {
	case 0: // len >= n
		g.inputBound(bound, p, false)
		g.emit("if %s %s %d goto %s", bound.in(g.width()), pick(g, "<", "s<"), need, skip)
	case 1: // i+n <= len
		g.inputBound(bound, p, false)
		g.emit("%v += %v", p, index)
		g.apply(g.width(), index, "+=", need)
		g.jumpIfAbove(g.width(), index, bound, skip)
	case 2: // len-i >= n
		g.inputBound(bound, p, false)
		sign := pick(g, "", "s")
		if sign == "" && !g.risky() {
			g.jumpIfAbove(64, index, bound, skip)
		}
		g.emit("%v -= %v", bound, index)
		g.emit("if %v %s< %d goto %s", bound, sign, need, skip)
		g.emit("%v += %v", p, index)
	default: // p+n <= end
		g.inputBound(bound, p, true)
		g.emit("%v += %v", p, index)
		g.emit("%v = %v", index, p)
		g.emit("%v += %d", index, need)
		g.jumpIfAbove(64, index, bound, skip)
	}
	g.release(index, bound)
	if g.chance(25) {
		g.block(1)
	}
	g.access(size, p, offset, !g.ReadOnlyInput)
	if g.chance(50) {
		g.access(1, p, g.below(offset+size)-g.slip(), !g.ReadOnlyInput)
	}
	g.place(skip)
}

// jumpIfAbove spells a > b in one of several ways.
func (g *generator) jumpIfAbove(width int, a, b register, label string) {
	sign := pick(g, "", "", "", "s")
	switch g.below(3) {
	case 0:
		g.emit("if %s %s> %s goto %s", a.in(width), sign, b.in(width), label)
	case 1:
		g.emit("if %s %s< %s goto %s", b.in(width), sign, a.in(width), label)
	default:
		fine := g.newLabel()
		g.emit("if %s %s<= %s goto %s", a.in(width), sign, b.in(width), fine)
		g.emit("goto %s", label)
		g.place(fine)
	}
}
