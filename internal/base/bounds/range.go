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
//
// It is too large for registers, so the commonest operations also come in a form that works in place.
type Range struct {
	wide           span
	umin32, umax32 uint32
	smin32, smax32 int32
}

var (
	any64 = Range{span{0, math.MaxUint64, math.MinInt64, math.MaxInt64, 0, math.MaxUint64}, 0, math.MaxUint32, math.MinInt32, math.MaxInt32}
	any32 = Range{span{0, math.MaxUint32, 0, math.MaxUint32, 0, math.MaxUint32}, 0, math.MaxUint32, math.MinInt32, math.MaxInt32}
)

// Any returns the set of all values.
func Any() Range { return any64 }

// Const returns the set that holds only v.
func Const(v uint64) (r Range) {
	r.SetConst(v)
	return r
}

// SetConst is Const in place.
func (r *Range) SetConst(v uint64) {
	r.wide.setConst(w64, v)
	r.umin32, r.umax32, r.smin32, r.smax32 = uint32(v), uint32(v), int32(v), int32(v)
}

// Unsigned returns the values from lo to hi inclusive, or [Any] if lo > hi.
func Unsigned(lo, hi uint64) (r Range) {
	r.wide.set(lo, hi, math.MinInt64, math.MaxInt64, 0, math.MaxUint64)
	r.complete()
	return r
}

// Signed returns the values from lo to hi inclusive, or [Any] if lo > hi.
func Signed(lo, hi int64) (r Range) {
	r.wide.set(0, math.MaxUint64, lo, hi, 0, math.MaxUint64)
	r.complete()
	return r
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
func (r Range) Contains(v uint64) bool {
	var only Range
	only.SetConst(v)
	return r.includes(&only)
}

// Includes reports whether every member of other is surely a member of r.
func (r Range) Includes(other Range) bool { return r.includes(&other) }

func (r *Range) includes(other *Range) bool {
	return r.wide.includes(&other.wide) &&
		r.umin32 <= other.umin32 && other.umax32 <= r.umax32 &&
		r.smin32 <= other.smin32 && other.smax32 <= r.smax32
}

// Union returns a set that includes both r and other.
func (r Range) Union(other Range) Range {
	r.Join(&other)
	return r
}

// Join is Union in place.
func (r *Range) Join(other *Range) {
	r.wide.unite(&other.wide)
	r.umin32, r.umax32 = min(r.umin32, other.umin32), max(r.umax32, other.umax32)
	r.smin32, r.smax32 = min(r.smin32, other.smin32), max(r.smax32, other.smax32)
}

// Intersect returns the values in both sets. It reports false if there are surely none.
func (r Range) Intersect(other Range) (Range, bool) {
	if !r.intersect(&other) {
		return Range{}, false
	}
	return r, true
}

func (r *Range) intersect(other *Range) bool {
	var low, otherLow span
	r.low(&low)
	other.low(&otherLow)
	return r.wide.intersect(&other.wide) && low.intersect(&otherLow) && r.combine(&low)
}

// Meet narrows r to the values that other has too, unless there are surely none.
// It reports whether that has changed r.
func (r *Range) Meet(other *Range) bool {
	switch {
	case other.includes(r):
		return false
	case r.includes(other):
		*r = *other
		return true
	}
	both := *r
	if !both.intersect(other) || both.includes(r) {
		return false
	}
	*r = both
	return true
}

// Truncate returns the low bits of the members, zero-extended.
func (r Range) Truncate(to isa.Width) Range {
	if w := width(to); r.wide.umax > w.mask() {
		var narrow span
		r.view(w, &narrow)
		r.zeroExtend(w, &narrow)
	}
	return r
}

// SignExtend returns the low bits of the members, sign-extended to 64.
func (r Range) SignExtend(from isa.Width) Range {
	if w := width(from); r.wide.smin < w.smallest() || r.wide.smax > w.largest() {
		var s span
		r.view(w, &s)
		r.wide.set(uint64(w.signed(s.umin)), uint64(w.signed(s.umax)), s.smin, s.smax, uint64(w.signed(s.ones)), uint64(w.signed(s.unknown)))
		r.complete()
	}
	return r
}

// Swap returns the low bytes of the members in reverse order, zero-extended.
func (r Range) Swap(size isa.Width) Range {
	return Bits(bits.ReverseBytes64(r.wide.ones)>>(64-size), bits.ReverseBytes64(r.wide.unknown)>>(64-size))
}

// Rotate returns the low bits of the members, rotated left. The width is 32 or 64.
func (r Range) Rotate(size isa.Width, by int) Range {
	if size == 32 {
		return Bits(uint64(bits.RotateLeft32(uint32(r.wide.ones), by)), uint64(bits.RotateLeft32(uint32(r.wide.unknown), by)))
	}
	return Bits(bits.RotateLeft64(r.wide.ones, by), bits.RotateLeft64(r.wide.unknown, by))
}

// Bits returns the values that have all the bits of ones, and any of those of unknown. The two are disjoint.
func Bits(ones, unknown uint64) (r Range) {
	switch unknown {
	case math.MaxUint64:
		return any64
	case math.MaxUint32:
		if ones == 0 {
			return any32
		}
	}
	r.wide.set(0, math.MaxUint64, math.MinInt64, math.MaxInt64, ones, unknown)
	r.complete()
	return r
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
	withLow := func(umin, umax uint32, smin, smax int32) Range {
		r := any64
		r.combineOrAny(&span{uint64(umin), uint64(umax), int64(smin), int64(smax), 0, math.MaxUint32})
		return r
	}
	say(Bits(s.ones, s.unknown), "bits %#x+%#x?", s.ones, s.unknown)
	say(withLow(r.umin32, r.umax32, math.MinInt32, math.MaxInt32), "u32 %s..%s", number(uint64(r.umin32)), number(uint64(r.umax32)))
	say(withLow(0, math.MaxUint32, r.smin32, r.smax32), "s32 %d..%d", r.smin32, r.smax32)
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

// low sets s to what is known of the low half.
func (r *Range) low(s *span) {
	s.set(uint64(r.umin32), uint64(r.umax32), int64(r.smin32), int64(r.smax32), r.wide.ones&math.MaxUint32, r.wide.unknown&math.MaxUint32)
}

// view sets s to what is known of the low w bits.
func (r *Range) view(w width, s *span) {
	switch w {
	case w64:
		*s = r.wide
	case w32:
		r.low(s)
	default:
		var low span
		r.low(&low)
		s.setAny(w)
		w.truncate(w32, &low, s)
	}
}

// isFull reports whether the low w bits, 32 or 64, can be anything.
func (r *Range) isFull(w width) bool {
	return r.wide.unknown&w.mask() == w.mask() && r.umax32-r.umin32 == math.MaxUint32 && uint32(r.smax32-r.smin32) == math.MaxUint32 &&
		(w == w32 || r.wide.umax-r.wide.umin == math.MaxUint64 && uint64(r.wide.smax-r.wide.smin) == math.MaxUint64)
}

// combine makes r the values that lie in r.wide and whose low half lies in low.
// It reports false, and leaves r meaningless, if there are none.
func (r *Range) combine(low *span) bool {
	ok := reconcile(w64, w32, &r.wide, low)
	r.umin32, r.umax32, r.smin32, r.smax32 = uint32(low.umin), uint32(low.umax), int32(low.smin), int32(low.smax)
	return ok
}

// combineOrAny is for a set that can be empty only on a path that cannot run, where any answer is sound.
func (r *Range) combineOrAny(low *span) {
	if !r.combine(low) {
		*r = any64
	}
}

// complete makes r the values that lie in r.wide.
func (r *Range) complete() {
	var low span
	low.setAny(w32)
	r.combineOrAny(&low)
}

// zeroExtend makes r the values of s, a set of w-bit values.
func (r *Range) zeroExtend(w width, s *span) {
	r.wide.set(s.umin, s.umax, math.MinInt64, math.MaxInt64, s.ones, s.unknown)
	if w == w32 {
		r.combineOrAny(s)
	} else {
		r.complete()
	}
}
