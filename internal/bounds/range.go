// Package bounds computes with sets of 64-bit values, for the compiler and the verifier.
//
// A [Range] describes a set in five ways at once: by its unsigned and signed
// bounds, by those of its low 32 bits, and by the bits that all members share.
// Every operation is sound: its result holds each value that the operation can
// produce from members of its operands, and may hold others. None allocates.
package bounds

import (
	"fmt"
	"math"
	"math/bits"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// A Range is a set of 64-bit values. The zero Range holds only 0.
type Range struct {
	wide           span
	umin32, umax32 uint32
	smin32, smax32 int32
}

// Any returns the set of all values.
func Any() Range {
	return Range{w64.any(), 0, math.MaxUint32, math.MinInt32, math.MaxInt32}
}

// Const returns the set that holds only v.
func Const(v uint64) Range {
	return Range{w64.constant(v), uint32(v), uint32(v), int32(v), int32(v)}
}

// Unsigned returns the values from lo to hi inclusive, or [Any] if lo > hi.
func Unsigned(lo, hi uint64) Range {
	s := w64.any()
	s.umin, s.umax = lo, hi
	return orAny(combine(s, w32.any()))
}

// Signed returns the values from lo to hi inclusive, or [Any] if lo > hi.
func Signed(lo, hi int64) Range {
	s := w64.any()
	s.smin, s.smax = lo, hi
	return orAny(combine(s, w32.any()))
}

// UMin returns an unsigned lower bound.
func (r Range) UMin() uint64 { return r.wide.umin }

// UMax returns an unsigned upper bound.
func (r Range) UMax() uint64 { return r.wide.umax }

// SMin returns a signed lower bound.
func (r Range) SMin() int64 { return r.wide.smin }

// SMax returns a signed upper bound.
func (r Range) SMax() int64 { return r.wide.smax }

// Zeros returns the bits that are 0 in every member.
func (r Range) Zeros() uint64 { return ^r.wide.possible() }

// Ones returns the bits that are 1 in every member.
func (r Range) Ones() uint64 { return r.wide.ones }

// Const returns the only member, if there is just one.
func (r Range) Const() (uint64, bool) { return r.wide.ones, r.wide.unknown == 0 }

// Contains reports whether v is a member.
func (r Range) Contains(v uint64) bool { return r.Includes(Const(v)) }

// Includes reports whether every member of other is surely a member of r.
func (r Range) Includes(other Range) bool {
	return r.wide.includes(other.wide) &&
		r.umin32 <= other.umin32 && other.umax32 <= r.umax32 &&
		r.smin32 <= other.smin32 && other.smax32 <= r.smax32
}

// Union returns a set that includes both r and other.
func (r Range) Union(other Range) Range {
	return Range{
		r.wide.union(other.wide),
		min(r.umin32, other.umin32), max(r.umax32, other.umax32),
		min(r.smin32, other.smin32), max(r.smax32, other.smax32),
	}
}

// Intersect returns the values in both sets. It reports false if there are surely none.
func (r Range) Intersect(other Range) (Range, bool) {
	wide, ok := r.wide.intersect(other.wide)
	if !ok {
		return Range{}, false
	}
	low := r.low()
	low, _ = low.intersect(other.low()) // its bits are among those that just agreed
	return combine(wide, low)
}

// Truncate returns the low bits of the members, zero-extended.
func (r Range) Truncate(to isa.Width) Range {
	if r.wide.umax <= width(to).mask() {
		return r
	}
	return zeroExtend(width(to), r.view(width(to)))
}

// SignExtend returns the low bits of the members, sign-extended to 64.
func (r Range) SignExtend(from isa.Width) Range {
	w := width(from)
	if w.smallest() <= r.wide.smin && r.wide.smax <= w.largest() {
		return r
	}
	narrow, s := r.view(w), w64.any()
	s.smin, s.smax = narrow.smin, narrow.smax
	s.umin, s.umax = uint64(w.signed(narrow.umin)), uint64(w.signed(narrow.umax))
	s.ones, s.unknown = uint64(w.signed(narrow.ones)), uint64(w.signed(narrow.unknown))
	return orAny(combine(s, w32.any()))
}

// Swap returns the low bytes of the members in reverse order, zero-extended.
func (r Range) Swap(size isa.Width) Range {
	s := w64.any()
	s.ones = bits.ReverseBytes64(r.wide.ones) >> (64 - size)
	s.unknown = bits.ReverseBytes64(r.wide.unknown) >> (64 - size)
	return orAny(combine(s, w32.any()))
}

// String describes the set, leaving out what follows from the rest.
func (r Range) String() string {
	if v, ok := r.Const(); ok {
		return number(v)
	}
	var facts []string
	said := Any()
	say := func(fact Range, format string, args ...any) {
		if !fact.Includes(said) {
			said, _ = said.Intersect(fact)
			facts = append(facts, fmt.Sprintf(format, args...))
		}
	}
	s := r.wide
	if uint64(s.smax-s.smin) < s.umax-s.umin {
		say(Signed(s.smin, s.smax), "%d..%d", s.smin, s.smax)
	}
	say(Unsigned(s.umin, s.umax), "%s..%s", number(s.umin), number(s.umax))
	say(Signed(s.smin, s.smax), "%d..%d", s.smin, s.smax)
	known, unsigned, signed := w64.any(), w32.any(), w32.any()
	known.ones, known.unknown = s.ones, s.unknown
	unsigned.umin, unsigned.umax = uint64(r.umin32), uint64(r.umax32)
	signed.smin, signed.smax = int64(r.smin32), int64(r.smax32)
	say(orAny(combine(known, w32.any())), "bits %#x+%#x?", s.ones, s.unknown)
	say(orAny(combine(w64.any(), unsigned)), "u32 %s..%s", number(unsigned.umin), number(unsigned.umax))
	say(orAny(combine(w64.any(), signed)), "s32 %d..%d", r.smin32, r.smax32)
	if len(facts) == 0 {
		return "any"
	}
	return strings.Join(facts, ", ")
}

func number(v uint64) string {
	if v < 1<<20 {
		return fmt.Sprint(v)
	}
	return fmt.Sprintf("%#x", v)
}

func (r Range) low() span {
	return span{
		uint64(r.umin32), uint64(r.umax32), int64(r.smin32), int64(r.smax32),
		r.wide.ones & math.MaxUint32, r.wide.unknown & math.MaxUint32,
	}
}

// view returns what is known of the low w bits.
func (r Range) view(w width) span {
	switch w {
	case w64:
		return r.wide
	case w32:
		return r.low()
	}
	low, narrow := r.low(), w.any()
	w.truncate(w32, &low, &narrow)
	return narrow
}

// combine returns the values that lie in wide and whose low half lies in low.
func combine(wide, low span) (Range, bool) {
	if !reconcile(w64, w32, &wide, &low) {
		return Range{}, false
	}
	return Range{wide, uint32(low.umin), uint32(low.umax), int32(low.smin), int32(low.smax)}, true
}

// zeroExtend widens s, a set of w-bit values.
func zeroExtend(w width, s span) Range {
	wide, low := w64.any(), w32.any()
	wide.umin, wide.umax, wide.ones, wide.unknown = s.umin, s.umax, s.ones, s.unknown
	if w == w32 {
		low = s
	}
	return orAny(combine(wide, low))
}

// orAny handles a set that turns out to be empty. That happens only on a path
// that cannot run, where any answer is sound.
func orAny(r Range, ok bool) Range {
	if !ok {
		return Any()
	}
	return r
}
