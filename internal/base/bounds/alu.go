package bounds

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/isa"
)

// ALU returns the results of op, one of isa.Add to isa.Mov, with dst in a and
// src in b. The width is 32 or 64; 32-bit results are zero-extended.
func ALU(op isa.Op, size isa.Width, a, b Range) (r Range) {
	r.SetALU(op, size, &a, &b)
	return r
}

// SetALU is ALU without the copies. r must be neither a nor b.
func (r *Range) SetALU(op isa.Op, size isa.Width, a, b *Range) {
	switch w := width(size); {
	case op == isa.Mov:
		*r = b.Truncate(size)
	case op == isa.Neg:
		r.SetALU(isa.Sub, size, &Range{}, a)
	case op > isa.Mov:
		*r = any64
	case a.wide.unknown|b.wide.unknown == 0:
		r.SetConst(w.evaluate(op, a.wide.ones&w.mask(), b.wide.ones&w.mask()))
	case (op == isa.Add || op == isa.Sub || op == isa.Xor) && (a.isFull(w) || b.isFull(w)):
		if *r = any64; w == w32 {
			*r = any32
		}
	default:
		r.apply(op, w, a, b)
	}
}

func (r *Range) apply(op isa.Op, w width, a, b *Range) {
	var low, x, y span
	a.low(&x)
	b.low(&y)
	if w == w32 {
		w32.apply(op, &low, &x, &y)
		r.zeroExtend(w32, &low)
		return
	}
	w64.apply(op, &r.wide, &a.wide, &b.wide)
	low.setAny(w32)
	switch op {
	case isa.Add, isa.Sub, isa.Mul, isa.Or, isa.And, isa.Xor:
		w32.apply(op, &low, &x, &y)
	case isa.Lsh:
		switch count, most := w64.counts(&b.wide); {
		case count != most:
		case count < 32:
			w32.shiftLeft(&low, &x, count, count)
		default:
			// Only the low half survives. Compilers extend it by shifting it back.
			x.set(x.umin<<32, x.umax<<32, x.smin<<32, x.smax<<32, x.ones<<32, x.unknown<<32)
			r.wide.setAny(w64)
			w64.shiftLeft(&r.wide, &x, count-32, count-32)
		}
	}
	r.combineOrAny(&low)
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

// apply sets s to the results of a binary operation on two other sets. They are not
// yet tightened. Each of the operations below narrows an s that starts as anything.
func (w width) apply(op isa.Op, s, a, b *span) {
	if a.unknown|b.unknown == 0 {
		s.setConst(w, w.evaluate(op, a.ones, b.ones))
		return
	}
	var notA, notB span
	switch s.setAny(w); op {
	case isa.Add:
		w.add(s, a, b)
	case isa.Sub:
		// a - b is the complement of (the complement of a) + b.
		w.add(s, w.complement(&notA, a), b)
		w.complement(s, s)
	case isa.Mul:
		w.multiply(s, a, b)
	case isa.Div, isa.Mod:
		divide(op, s, a, b)
	case isa.SDiv, isa.SMod:
		w.divideSigned(op, s, a, b)
	case isa.And:
		and(s, a, b)
	case isa.Or:
		and(s, w.complement(&notA, a), w.complement(&notB, b))
		w.complement(s, s)
	case isa.Xor:
		s.unknown = a.unknown | b.unknown
		s.ones = (a.ones ^ b.ones) &^ s.unknown
	case isa.Lsh:
		least, most := w.counts(b)
		w.shiftLeft(s, a, least, most)
	default:
		least, most := w.counts(b)
		w.shiftRight(op, s, a, least, most)
	}
}

// complement sets s to the complements of the members of a, and returns it.
func (w width) complement(s, a *span) *span {
	s.set(w.mask()-a.umax, w.mask()-a.umin, ^a.smax, ^a.smin, w.mask()&^a.possible(), a.unknown)
	return s
}

func (w width) add(s, a, b *span) {
	w.confineToSum(s, a.unsignedArc(), b.unsignedArc())
	w.confineToSum(s, a.signedArc(), b.signedArc())
	ones, unknown := addBits(a.ones, a.unknown, b.ones, b.unknown)
	s.ones, s.unknown = ones&w.mask(), unknown&w.mask()
}

func (w width) confineToSum(s *span, a, b arc) {
	if length, carry := bits.Add64(a.length, b.length, 0); carry == 0 {
		w.confine(s, arc{a.start + b.start, length})
	}
}

// addBits adds by known bits. Carries grow with the operands, so a carry is
// known if it is the same in the least sum and the greatest.
func addBits(aOnes, aUnknown, bOnes, bUnknown uint64) (ones, unknown uint64) {
	least, greatest := aOnes+bOnes, (aOnes|aUnknown)+(bOnes|bUnknown)
	unknown = aUnknown | bUnknown | (least ^ greatest)
	return least &^ unknown, unknown
}

func (w width) multiply(s, a, b *span) {
	if high, product := bits.Mul64(a.umax, b.umax); high == 0 {
		w.confine(s, arc{a.umin * b.umin, product - a.umin*b.umin})
	}
	if high, product := bits.Mul64(a.magnitude(), b.magnitude()); high == 0 && int64(product) >= 0 {
		p, q, r, t := a.smin*b.smin, a.smin*b.smax, a.smax*b.smin, a.smax*b.smax
		lo, hi := min(p, q, r, t), max(p, q, r, t)
		w.confine(s, arc{uint64(lo), uint64(hi - lo)})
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
}

// magnitude returns the greatest absolute value of a signed member.
func (s *span) magnitude() uint64 { return max(uint64(-min(s.smin, 0)), uint64(max(s.smax, 0))) }

func divide(op isa.Op, s, a, b *span) {
	switch {
	case op == isa.Div && b.umin == 0:
		s.umax = a.umax
	case op == isa.Div:
		s.umin, s.umax = a.umin/b.umax, a.umax/b.umin
	case a.umax < b.umin:
		*s = *a
	case b.umin == 0:
		s.umax = a.umax
	default:
		s.umax = min(a.umax, b.umax-1)
	}
}

func (w width) divideSigned(op isa.Op, s, a, b *span) {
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
}

func and(s, a, b *span) {
	s.ones = a.ones & b.ones
	s.unknown = a.possible() & b.possible() &^ s.ones
	s.umax = min(a.umax, b.umax)
	// A negative result keeps the leading ones that all negative operands have.
	s.smin = -1 << bits.Len64(uint64(^min(a.smin, b.smin, -1)))
	s.smax = max(a.smax, b.smax)
}

// counts returns the least and greatest shift that the members of s ask for.
func (w width) counts(s *span) (least, most uint64) {
	mask := uint64(w - 1)
	if s.umax <= mask {
		return s.umin, s.umax
	}
	return s.ones & mask, s.possible() & mask
}

func (w width) shiftLeft(s, a *span, least, most uint64) {
	if least != most {
		if a.umax <= w.mask()>>most {
			s.umin, s.umax = a.umin<<least, a.umax<<most
		}
		s.unknown = w.mask() << (least + uint64(bits.TrailingZeros64(a.possible()))) & w.mask()
		return
	}
	confine := func(from arc) {
		if from.length <= w.mask()>>least {
			w.confine(s, arc{from.start << least, from.length << least})
		}
	}
	confine(a.unsignedArc())
	confine(a.signedArc())
	s.ones, s.unknown = a.ones<<least&w.mask(), a.unknown<<least&w.mask()
}

func (w width) shiftRight(op isa.Op, s, a *span, least, most uint64) {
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
}
