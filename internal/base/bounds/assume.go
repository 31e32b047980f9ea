package bounds

import "github.com/bpfvm/bpfvm/isa"

// Assume narrows a and b to the values for which the jump condition cond,
// compared at a width of 32 or 64, holds or does not. It reports false if that
// outcome is impossible, and then the sets are meaningless.
func Assume(cond isa.Op, size isa.Width, a, b Range, holds bool) (Range, Range, bool) {
	ok := Narrow(cond, size, &a, &b, holds)
	return a, b, ok
}

// Narrow is Assume in place.
func Narrow(cond isa.Op, size isa.Width, a, b *Range, holds bool) bool {
	var x, y span
	w := width(size)
	a.view(w, &x)
	b.view(w, &y)
	return w.assume(cond, &x, &y, holds) && a.narrow(w, &x) && b.narrow(w, &y)
}

// narrow replaces what is known of the low w bits with s, which says more.
func (r *Range) narrow(w width, s *span) bool {
	var low span
	if r.low(&low); w == w32 {
		return s.equals(&low) || r.combine(s)
	}
	if s.equals(&r.wide) {
		return true
	}
	r.wide.set(s.umin, s.umax, s.smin, s.smax, s.ones, s.unknown)
	return r.combine(&low)
}

// assume is Narrow at one width. Its results are not yet tightened, and may be empty.
func (w width) assume(cond isa.Op, a, b *span, holds bool) bool {
	switch cond {
	case isa.JumpEq, isa.JumpNe:
		if holds == (cond == isa.JumpEq) {
			return a.intersect(b) && b.intersect(a)
		}
		return w.exclude(a, b) && w.exclude(b, a)
	case isa.JumpSet:
		return w.assumeSet(a, b, holds)
	case isa.JumpLt, isa.JumpGe:
		return order(a, b, holds == (cond == isa.JumpLt))
	case isa.JumpGt, isa.JumpLe:
		return order(b, a, holds == (cond == isa.JumpGt))
	case isa.JumpSLt, isa.JumpSGe:
		return orderSigned(a, b, holds == (cond == isa.JumpSLt))
	case isa.JumpSGt, isa.JumpSLe:
		return orderSigned(b, a, holds == (cond == isa.JumpSGt))
	}
	return true
}

// order assumes that a < b, or else that a >= b.
func order(a, b *span, less bool) bool {
	if !less {
		a.umin, b.umax = max(a.umin, b.umin), min(b.umax, a.umax)
		return a.umin <= a.umax
	}
	if a.umin >= b.umax {
		return false
	}
	a.umax, b.umin = min(a.umax, b.umax-1), max(b.umin, a.umin+1)
	return true
}

func orderSigned(a, b *span, less bool) bool {
	if !less {
		a.smin, b.smax = max(a.smin, b.smin), min(b.smax, a.smax)
		return a.smin <= a.smax
	}
	if a.smin >= b.smax {
		return false
	}
	a.smax, b.smin = min(a.smax, b.smax-1), max(b.smin, a.smin+1)
	return true
}

// exclude assumes that s differs from other, which tells something only if
// other is a constant at one end of s.
func (w width) exclude(s, other *span) bool {
	if other.unknown != 0 {
		return true
	}
	switch v := other.ones; {
	case v == s.umin && s.umin == s.umax:
		return false
	case v == s.umin:
		s.umin++
	case v == s.umax:
		s.umax--
	}
	switch v := w.signed(other.ones); {
	case v == s.smin && s.smin == s.smax:
		return false
	case v == s.smin:
		s.smin++
	case v == s.smax:
		s.smax--
	}
	return true
}

func (w width) assumeSet(a, b *span, holds bool) bool {
	if !holds {
		a.unknown, b.unknown = a.unknown&^b.ones, b.unknown&^a.ones
		return a.ones&b.ones == 0
	}
	shared := a.possible() & b.possible()
	if shared&(shared-1) == 0 {
		a.ones, a.unknown = a.ones|shared, a.unknown&^shared
		b.ones, b.unknown = b.ones|shared, b.unknown&^shared
	}
	return shared != 0 && w.exclude(a, &span{}) && w.exclude(b, &span{})
}
