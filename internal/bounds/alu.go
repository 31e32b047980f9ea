package bounds

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/isa"
)

// ALU returns the results of op, one of isa.Add to isa.Mov, with dst in a and
// src in b. The width is 32 or 64; 32-bit results are zero-extended.
func ALU(op isa.Op, size isa.Width, a, b Range) Range {
	w := width(size)
	switch {
	case op == isa.Mov:
		return b.Truncate(size)
	case op == isa.Neg:
		op, a, b = isa.Sub, Const(0), a
	case op > isa.Mov:
		return Any()
	}
	if a.wide.unknown|b.wide.unknown == 0 {
		return Const(w.evaluate(op, a.wide.ones&w.mask(), b.wide.ones&w.mask()))
	}
	if w == w32 {
		return zeroExtend(w32, w32.apply(op, a.low(), b.low()))
	}
	wide, low := w64.apply(op, a.wide, b.wide), w32.any()
	switch op {
	case isa.Add, isa.Sub, isa.Mul, isa.Or, isa.And, isa.Xor:
		low = w32.apply(op, a.low(), b.low())
	case isa.Lsh:
		switch count, most := w64.counts(b.wide); {
		case count != most:
		case count < 32:
			low = w32.shiftLeft(a.low(), count, count)
		default:
			// Only the low half survives. Compilers extend it by shifting it back.
			half := a.low()
			high := span{half.umin << 32, half.umax << 32, half.smin << 32, half.smax << 32, half.ones << 32, half.unknown << 32}
			wide = w64.shiftLeft(high, count-32, count-32)
		}
	}
	return orAny(combine(wide, low))
}

// evaluate applies a binary operation to two zero-extended values.
func (w width) evaluate(op isa.Op, a, b uint64) uint64 {
	switch count := b & uint64(w-1); {
	case op == isa.Add:
		a += b
	case op == isa.Sub:
		a -= b
	case op == isa.Mul:
		a *= b
	case op == isa.Or:
		a |= b
	case op == isa.And:
		a &= b
	case op == isa.Xor:
		a ^= b
	case op == isa.Lsh:
		a <<= count
	case op == isa.Rsh:
		a >>= count
	case op == isa.Arsh:
		a = uint64(w.signed(a) >> count)
	case b == 0 && (op == isa.Div || op == isa.SDiv):
		a = 0
	case b == 0:
	case op == isa.Div:
		a /= b
	case op == isa.Mod:
		a %= b
	case op == isa.SDiv:
		a = uint64(w.signed(a) / w.signed(b))
	case op == isa.SMod:
		a = uint64(w.signed(a) % w.signed(b))
	}
	return a & w.mask()
}

// apply applies a binary operation to two sets. The result is not yet tightened.
func (w width) apply(op isa.Op, a, b span) span {
	if a.unknown|b.unknown == 0 {
		return w.constant(w.evaluate(op, a.ones, b.ones))
	}
	switch op {
	case isa.Add:
		return w.add(a, b)
	case isa.Sub:
		// a - b is the complement of (the complement of a) + b.
		return w.complement(w.add(w.complement(a), b))
	case isa.Mul:
		return w.multiply(a, b)
	case isa.Div, isa.Mod:
		return w.divide(op, a, b)
	case isa.SDiv, isa.SMod:
		return w.divideSigned(op, a, b)
	case isa.And:
		return w.and(a, b)
	case isa.Or:
		return w.complement(w.and(w.complement(a), w.complement(b)))
	case isa.Xor:
		s := w.any()
		s.unknown = a.unknown | b.unknown
		s.ones = (a.ones ^ b.ones) &^ s.unknown
		return s
	}
	least, most := w.counts(b)
	if op == isa.Lsh {
		return w.shiftLeft(a, least, most)
	}
	return w.shiftRight(op, a, least, most)
}

func (w width) complement(s span) span {
	return span{w.mask() - s.umax, w.mask() - s.umin, ^s.smax, ^s.smin, w.mask() &^ s.possible(), s.unknown}
}

func (w width) add(a, b span) span {
	s := w.any()
	for _, pair := range [...][2]arc{{a.unsignedArc(), b.unsignedArc()}, {a.signedArc(), b.signedArc()}} {
		if length, carry := bits.Add64(pair[0].length, pair[1].length, 0); carry == 0 {
			w.confine(&s, arc{pair[0].start + pair[1].start, length})
		}
	}
	s.ones, s.unknown = addBits(a.ones, a.unknown, b.ones, b.unknown)
	s.ones, s.unknown = s.ones&w.mask(), s.unknown&w.mask()
	return s
}

// addBits adds by known bits. Carries grow with the operands, so a carry is
// known if it is the same in the least sum and the greatest.
func addBits(aOnes, aUnknown, bOnes, bUnknown uint64) (ones, unknown uint64) {
	least, greatest := aOnes+bOnes, (aOnes|aUnknown)+(bOnes|bUnknown)
	unknown = aUnknown | bUnknown | (least ^ greatest)
	return least &^ unknown, unknown
}

func (w width) multiply(a, b span) span {
	s := w.any()
	if high, product := bits.Mul64(a.umax, b.umax); high == 0 {
		w.confine(&s, arc{a.umin * b.umin, product - a.umin*b.umin})
	}
	if high, product := bits.Mul64(a.magnitude(), b.magnitude()); high == 0 && int64(product) >= 0 {
		p, q, r, t := a.smin*b.smin, a.smin*b.smax, a.smax*b.smin, a.smax*b.smax
		lo, hi := min(p, q, r, t), max(p, q, r, t)
		w.confine(&s, arc{uint64(lo), uint64(hi - lo)})
	}
	// Long multiplication, by the operand that has fewer bits to visit.
	if bits.OnesCount64(a.possible()) < bits.OnesCount64(b.possible()) {
		a, b = b, a
	}
	var ones, unknown uint64
	for rest := b.possible(); rest != 0; rest &= rest - 1 {
		shift := bits.TrailingZeros64(rest)
		if (w.mask()&^unknown)>>shift == 0 {
			break // the remaining rows change only bits that are unknown already
		}
		if b.ones>>shift&1 != 0 {
			ones, unknown = addBits(ones, unknown, a.ones<<shift, a.unknown<<shift)
		} else {
			ones, unknown = addBits(ones, unknown, 0, a.possible()<<shift)
		}
	}
	s.ones, s.unknown = ones&w.mask(), unknown&w.mask()
	return s
}

// magnitude returns the greatest absolute value of a signed member.
func (s *span) magnitude() uint64 { return max(uint64(-min(s.smin, 0)), uint64(max(s.smax, 0))) }

func (w width) divide(op isa.Op, a, b span) span {
	s := w.any()
	switch {
	case op == isa.Div && b.umin == 0:
		s.umax = a.umax
	case op == isa.Div:
		s.umin, s.umax = a.umin/b.umax, a.umax/b.umin
	case a.umax < b.umin:
		return a
	case b.umin == 0:
		s.umax = a.umax
	default:
		s.umax = min(a.umax, b.umax-1)
	}
	return s
}

func (w width) divideSigned(op isa.Op, a, b span) span {
	s := w.any()
	switch {
	case op == isa.SMod:
		s.smin, s.smax = min(a.smin, 0), max(a.smax, 0)
		if b.umin > 0 {
			limit := int64(b.magnitude() - 1)
			s.smin, s.smax = max(s.smin, -limit), min(s.smax, limit)
		}
	case b.smin > 0:
		s.smin, s.smax = min(a.smin/b.smin, a.smin/b.smax), max(a.smax/b.smin, a.smax/b.smax)
	case a.smin > w.smallest():
		s.smin, s.smax = -int64(a.magnitude()), int64(a.magnitude())
	}
	return s
}

func (w width) and(a, b span) span {
	s := w.any()
	s.ones = a.ones & b.ones
	s.unknown = a.possible() & b.possible() &^ s.ones
	s.umax = min(a.umax, b.umax)
	// A negative result keeps the leading ones that all negative operands have.
	s.smin = -1 << bits.Len64(uint64(^min(a.smin, b.smin, -1)))
	s.smax = max(a.smax, b.smax)
	return s
}

// counts returns the least and greatest shift that the members of s ask for.
func (w width) counts(s span) (least, most uint64) {
	mask := uint64(w - 1)
	if s.umax <= mask {
		return s.umin, s.umax
	}
	return s.ones & mask, s.possible() & mask
}

func (w width) shiftLeft(a span, least, most uint64) span {
	s := w.any()
	if least != most {
		if a.umax <= w.mask()>>most {
			s.umin, s.umax = a.umin<<least, a.umax<<most
		}
		s.unknown = w.mask() << (least + uint64(bits.TrailingZeros64(a.possible()))) & w.mask()
		return s
	}
	for _, from := range [...]arc{a.unsignedArc(), a.signedArc()} {
		if from.length <= w.mask()>>least {
			w.confine(&s, arc{from.start << least, from.length << least})
		}
	}
	s.ones, s.unknown = a.ones<<least&w.mask(), a.unknown<<least&w.mask()
	return s
}

func (w width) shiftRight(op isa.Op, a span, least, most uint64) span {
	s := w.any()
	ones, unknown := a.ones>>least, a.unknown>>least
	if op == isa.Rsh {
		s.umin, s.umax = a.umin>>most, a.umax>>least
	} else {
		s.smin, s.smax = min(a.smin>>least, a.smin>>most), max(a.smax>>least, a.smax>>most)
		ones, unknown = uint64(w.signed(a.ones)>>least)&w.mask(), uint64(w.signed(a.unknown)>>least)&w.mask()
	}
	if least == most {
		s.ones, s.unknown = ones, unknown
		if op == isa.Arsh {
			s.umin, s.umax = uint64(w.signed(a.umin)>>least)&w.mask(), uint64(w.signed(a.umax)>>least)&w.mask()
		}
	}
	return s
}
