package bounds

import "math/bits"

// A width is a word size in bits. The arithmetic works at any width, so tests
// can try every set of a small one.
type width uint8

const (
	w32 width = 32
	w64 width = 64
)

func (w width) mask() uint64    { return ^uint64(0) >> ((64 - w) & 63) }
func (w width) signBit() uint64 { return 1 << ((w - 1) & 63) }
func (w width) largest() int64  { return int64(w.signBit() - 1) }
func (w width) smallest() int64 { return -w.largest() - 1 }

// signed sign-extends the low w bits of v.
func (w width) signed(v uint64) int64 { return int64(v<<((64-w)&63)) >> ((64 - w) & 63) }

// A span is a set of values of one width. Its signed bounds are sign-extended,
// and its other fields zero-extended.
//
// Spans are changed in place. Go would copy one with loads wider than the stores
// that made it, and waiting for those stores costs more than the arithmetic.
type span struct {
	umin, umax    uint64
	smin, smax    int64
	ones, unknown uint64 // disjoint; the bits in neither are 0
}

func (s *span) set(umin, umax uint64, smin, smax int64, ones, unknown uint64) {
	s.umin, s.umax, s.smin, s.smax, s.ones, s.unknown = umin, umax, smin, smax, ones, unknown
}

func (s *span) setAny(w width) { s.set(0, w.mask(), w.smallest(), w.largest(), 0, w.mask()) }

func (s *span) setConst(w width, v uint64) { s.set(v, v, w.signed(v), w.signed(v), v, 0) }

// possible returns the bits that may be 1.
func (s *span) possible() uint64 { return s.ones | s.unknown }

func (s *span) equals(t *span) bool {
	return s.umin == t.umin && s.umax == t.umax && s.smin == t.smin && s.smax == t.smax && s.ones == t.ones && s.unknown == t.unknown
}

func (s *span) includes(t *span) bool {
	return s.umin <= t.umin && t.umax <= s.umax && s.smin <= t.smin && t.smax <= s.smax &&
		(t.unknown|(s.ones^t.ones))&^s.unknown == 0
}

func (s *span) unite(t *span) {
	s.set(min(s.umin, t.umin), max(s.umax, t.umax), min(s.smin, t.smin), max(s.smax, t.smax),
		s.ones&t.ones, s.unknown|t.unknown|(s.ones^t.ones))
}

// intersect reports false if the known bits disagree. Bounds that cross are left for tighten to find.
func (s *span) intersect(t *span) bool {
	agree := (s.ones^t.ones)&^(s.unknown|t.unknown) == 0
	s.set(max(s.umin, t.umin), min(s.umax, t.umax), max(s.smin, t.smin), min(s.smax, t.smax), s.ones|t.ones, s.unknown&t.unknown)
	return agree
}

// An arc is the values from start to start+length, counted round the end of the word.
// Both kinds of bounds are arcs, and unlike bounds, arcs survive overflow.
type arc struct{ start, length uint64 }

func (s *span) unsignedArc() arc { return arc{s.umin, s.umax - s.umin} }
func (s *span) signedArc() arc   { return arc{uint64(s.smin), uint64(s.smax - s.smin)} }

// confine narrows s to the low w bits of the values in a.
func (w width) confine(s *span, a arc) {
	if a.length > w.mask() {
		return
	}
	lo, hi := a.start&w.mask(), (a.start+a.length)&w.mask()
	if lo <= hi {
		s.umin, s.umax = max(s.umin, lo), min(s.umax, hi)
	}
	if lo, hi := w.signed(lo), w.signed(hi); lo <= hi {
		s.smin, s.smax = max(s.smin, lo), min(s.smax, hi)
	}
}

// tighten lets the three descriptions in s narrow each other, and reports false if s is empty.
func (w width) tighten(s *span) bool {
	if s.smin > s.smax {
		return false
	}
	// Among values of one sign, the signed and unsigned orders agree.
	sign := w.signBit()
	posLo := max(s.umin, uint64(max(s.smin, 0)), s.ones)
	posHi := min(s.umax, uint64(s.smax), s.possible()&^sign)
	negLo := max(s.umin, uint64(s.smin)&w.mask(), s.ones|sign)
	negHi := min(s.umax, uint64(min(s.smax, -1))&w.mask(), s.possible())
	switch pos, neg := s.smax >= 0 && posLo <= posHi, s.smin < 0 && negLo <= negHi; {
	case pos && neg:
		s.umin, s.umax, s.smin, s.smax = posLo, negHi, w.signed(negLo), int64(posHi)
		return true
	case pos:
		s.umin, s.umax = posLo, posHi
	case neg:
		s.umin, s.umax = negLo, negHi
	default:
		return false
	}
	// The members share the leading bits that their bounds share.
	varying := uint64(1)<<bits.Len64(s.umin^s.umax) - 1
	if (s.ones^s.umin)&^(s.unknown|varying) != 0 {
		return false
	}
	s.ones, s.unknown = s.ones|s.umin&^varying, s.unknown&varying
	s.umin, s.umax = max(s.umin, s.ones), min(s.umax, s.possible())
	s.smin, s.smax = w.signed(s.umin), w.signed(s.umax)
	return s.umin <= s.umax
}

// truncate narrows into, a set of w-bit values, to the low bits of the members of s.
// It may leave crossed bounds.
func (w width) truncate(from width, s, into *span) {
	w.confine(into, s.unsignedArc())
	if s.smin < 0 && s.smax >= 0 {
		w.confine(into, s.signedArc())
		if sign := from.signBit(); s.umin < sign && s.umax >= sign {
			// The set has two parts, each of which may be short although neither arc is.
			var pos, neg span
			pos.setAny(w)
			neg.setAny(w)
			w.confine(&pos, arc{s.umin, uint64(s.smax) - s.umin})
			w.confine(&neg, arc{uint64(s.smin), (s.umax - uint64(s.smin)) & from.mask()})
			pos.unite(&neg)
			into.intersect(&pos)
		}
	}
	into.ones, into.unknown = (into.ones|s.ones)&w.mask(), into.unknown&s.unknown
}

// clip moves lo and hi inwards until their low w bits lie in a. If they cross, so do the results.
func (w width) clip(lo, hi uint64, a arc) (uint64, uint64) {
	var up, down uint64
	if past := (lo - a.start) & w.mask(); past > a.length {
		up = w.mask() - past + 1
	}
	if past := (hi - a.start) & w.mask(); past > a.length {
		down = past - a.length
	}
	if lo > hi || up+down > hi-lo {
		return 1, 0
	}
	return lo + up, hi - down
}

// clipTo is clip for both of the arcs of s.
func (w width) clipTo(lo, hi uint64, s *span) (uint64, uint64) {
	lo, hi = w.clip(lo, hi, s.unsignedArc())
	return w.clip(lo, hi, s.signedArc())
}

// reconcile lets a set of w-bit values and the set of their low half bits narrow
// each other. It reports false if no value is in both.
func reconcile(w, half width, wide, low *span) bool {
	for range 3 { // further rounds gain next to nothing
		if !w.tighten(wide) || (wide.ones^low.ones)&^(wide.unknown|low.unknown)&half.mask() != 0 {
			return false
		}
		if half.truncate(w, wide, low); !half.tighten(low) {
			return false
		}
		if wide.umax <= half.mask() { // the usual case: the two are one set
			wide.umin, wide.umax, wide.smin, wide.smax = low.umin, low.umax, int64(low.umin), int64(low.umax)
			wide.ones, wide.unknown = low.ones, low.unknown
			return true
		}
		const bias = 1 << 63 // makes the signed order unsigned
		umin, umax := half.clipTo(wide.umin, wide.umax, low)
		least, most := half.clipTo(uint64(wide.smin)^bias, uint64(wide.smax)^bias, low)
		if umin > umax || least > most {
			return false
		}
		smin, smax, unknown := int64(least^bias), int64(most^bias), wide.unknown&(low.unknown|^half.mask())
		if umin == wide.umin && umax == wide.umax && smin == wide.smin && smax == wide.smax && unknown == wide.unknown {
			return true
		}
		wide.set(umin, umax, smin, smax, wide.ones|low.ones, unknown)
	}
	return w.tighten(wide)
}
