package passes

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of countBits that finds leading and trailing zeros.

// An end is the highest or the lowest set bit of (x ^ flip) & mask, as op is LeadingZeros or TrailingZeros.
type end struct {
	op         ir.Op
	x          *ir.Value
	flip, mask uint64
}

// countZeros replaces v if it depends only on a marker, which depends only on where an end is, and
// goes up or down in step with that. Between the two may lie a count of ones, or any hash and a table.
func (p *prober) countZeros(c *ir.Cursor, v *ir.Value) bool {
	var marks samples
	for marker := range chain(v, p.canProbe) {
		if marker.Op != ir.And && marker.Op != ir.Or && marker.Op != ir.Xor {
			continue
		}
		e, ok := p.lowestOf(marker, &marks)
		if !ok {
			e, ok = p.highestOf(marker, &marks)
		}
		if ok && p.trace(v, marker, p.canProbe) {
			if count := e.fit(c, p.run(marks)); count != nil {
				v.Replace(count)
				return true
			}
		}
	}
	return false
}

// lowestOf matches a logical operation in which all bits above the lowest set one cancel, and
// samples it. There, x and x-1 have the same bits, and -x and ^x have the opposite ones.
func (p *prober) lowestOf(v *ir.Value, marks *samples) (end, bool) {
	a, b, all := v.Args[0], v.Args[1], ir.Mask(v.Width)
	if b.Op == ir.Const {
		return end{}, false
	}
	if a.Op == ir.Neg || b.Op == ir.Xor {
		a, b = b, a // which spares computing a negation or a complement
	}
	e := end{ir.TrailingZeros, a, 0, possibleBits(a) & all}
	sum, opposite := constantSum(a, b, 1, v.Width)
	difference, alike := constantSum(a, b, all, v.Width)
	var other func(x uint64) uint64
	switch {
	case opposite && sum == 0:
		other = func(x uint64) uint64 { return -x }
	case opposite && sum == all-1:
		e.flip, e.mask, other = all, all, func(x uint64) uint64 { return x - 1 }
	case alike && v.Op == ir.Xor && (difference == 1 || difference == all):
		if other = func(x uint64) uint64 { return x - 1 }; difference == all {
			e.x, e.mask = b, possibleBits(b)&all
		}
	default:
		return end{}, false
	}
	x, y := singleBits(e.mask), samples{}
	for i := range x {
		x[i], y[i] = x[i]^e.flip, other(x[i])
	}
	return e, p.apply(marks, v, &x, &y)
}

// constantSum returns a + factor*b, if their terms cancel within a few steps.
func constantSum(a, b *ir.Value, factor uint64, width isa.Width) (uint64, bool) {
	const depths = 3
	for try := range depths * depths {
		s := affine{width: width}
		s.add(a, 1, try/depths)
		s.add(b, factor, try%depths)
		if !slices.ContainsFunc(s.terms[:s.n], func(t multiple) bool { return t.factor&ir.Mask(width) != 0 }) {
			return s.constant & ir.Mask(width), true
		}
	}
	return 0, false
}

// An affine is a constant plus multiples of a few values, in the low bits of some width.
type affine struct {
	width    isa.Width
	constant uint64
	terms    [8]multiple
	n        int
}

type multiple struct {
	of     *ir.Value
	factor uint64
}

func (s *affine) add(v *ir.Value, factor uint64, depth int) {
	switch opens, all := depth > 0 && v.Width >= s.width, ir.Mask(s.width); {
	case v.Op == ir.Const:
		s.constant += factor * v.Aux
	case opens && (v.Op == ir.Add || v.Op == ir.Sub):
		if s.add(v.Args[0], factor, depth-1); v.Op == ir.Sub {
			factor = -factor
		}
		s.add(v.Args[1], factor, depth-1)
	case opens && v.Op == ir.Xor && v.Args[1].Op == ir.Const && v.Args[1].Aux&all == all:
		s.constant -= factor
		fallthrough
	case opens && v.Op == ir.Neg:
		s.add(v.Args[0], -factor, depth-1)
	default:
		i := slices.IndexFunc(s.terms[:s.n], func(t multiple) bool { return t.of == v })
		if i < 0 {
			i, s.n = s.n, s.n+1
		}
		s.terms[i] = multiple{v, s.terms[i].factor + factor}
	}
}

// highestOf matches a smear, and samples it. Each bit of a value sets some bits of v,
// or clears them, and those include all that any lower bit does.
func (p *prober) highestOf(v *ir.Value, marks *samples) (end, bool) {
	smear := v
	for next := range chain(v, func(v *ir.Value) bool { return (v.Op == ir.And || v.Op == ir.Xor) && v.Args[1].Op == ir.Const }) {
		smear = next
	}
	if smear.Op != ir.Or {
		return end{}, false
	}
	// To smear even a byte takes so many.
	const leastOrs = 3
	ors, last := 0, smear
	for x := range chain(smear, spreads) {
		if last.Op == ir.Or {
			ors++
		}
		if last = x; ors >= leastOrs && p.trace(smear, x, spreads) && p.trace(v, x, p.canProbe) {
			*marks = *p.run(singleBits(possibleBits(x)))
			if mask := nested(marks); mask != 0 {
				return end{ir.LeadingZeros, x, 0, mask}, true
			}
		}
	}
	return end{}, false
}

// spreads reports whether v's result for x|y is the union of those for x and y.
func spreads(v *ir.Value) bool {
	return v.Op == ir.Or || (v.Op == ir.And || v.Op == ir.Shr || v.Op == ir.Shl) && v.Args[1].Op == ir.Const
}

// nested returns the bits that change the result, or 0 unless each changes all that the lower ones do.
func nested(results *samples) (mask uint64) {
	var below uint64
	for i, result := range results[:atZero] {
		if changed := result ^ results[atZero]; changed != 0 {
			if below&^changed != 0 {
				return 0
			}
			mask, below = mask|1<<i, changed
		}
	}
	return mask
}

func (e end) width() isa.Width { return max(widthOf(e.mask), 32) }

// zeros returns the count if the end is at a bit, or atZero.
func (e end) zeros(bit int) uint64 {
	switch {
	case bit == atZero:
		return uint64(e.width())
	case e.op == ir.LeadingZeros:
		return uint64(int(e.width()) - 1 - bit)
	}
	return uint64(bit)
}

// fit adds code that gives the results, if they are a constant plus or minus the count.
func (e end) fit(c *ir.Cursor, results *samples) *ir.Value {
	if results == nil || bits.OnesCount64(e.mask) < 2 {
		return nil
	}
	low, high := bits.TrailingZeros64(e.mask), bits.Len64(e.mask)-1
	slope := uint64(1)
	if results[high]-results[low] != e.zeros(high)-e.zeros(low) {
		slope = -slope
	}
	base := results[low] - slope*e.zeros(low)
	line := func(bit int) uint64 { return base + slope*e.zeros(bit) }
	for bit := range atZero {
		if e.mask>>bit&1 != 0 && results[bit] != line(bit) {
			return nil
		}
	}
	width, ifZero := e.width(), results[atZero]
	right := ifZero == line(atZero) || e.isNotZeroIn(c.Block)
	// Where 0 counts as a bit that could never hide another, set that bit.
	var sentinel uint64
	for bit := 0; bit < int(width) && !right; bit++ {
		if ifZero == line(bit) && (e.op == ir.LeadingZeros && bit <= low || e.op == ir.TrailingZeros && bit >= high) {
			sentinel, right = 1<<bit, true
		}
	}
	x := c.EmitConst(ir.And, 64, c.EmitConst(ir.Xor, width, e.x, e.flip), e.mask|sentinel)
	count := c.Emit(e.op, width, c.EmitConst(ir.Or, 64, x, sentinel))
	if !right && ifZero == base {
		count, right = c.EmitConst(ir.And, 64, count, uint64(width-1)), true
	}
	if slope == 1 {
		count = c.Plus(count, base)
	} else {
		count = c.Emit(ir.Sub, 64, c.Const(base), count)
	}
	if right {
		return count
	}
	return c.Choose(isa.JumpEq, width, x, c.Const(0), c.Const(ifZero), count)
}

// isNotZeroIn reports whether there is plainly an end, wherever b runs.
func (e end) isNotZeroIn(b *ir.Block) bool {
	if _, set, ok := e.x.WithConst(ir.Or, e.x.Width); ok && set&ir.Mask(e.x.Width)&e.mask&^e.flip != 0 {
		return true
	}
	if !followsOnlyABranch(b) || e.flip != 0 {
		return false
	}
	t := outcome(b.Preds[0].End, b.Preds[0].Back)
	return t.cond == isa.JumpNe && t.a == e.x && t.b.Is(0) && possibleBits(e.x)&ir.Mask(t.width)&^e.mask == 0
}
