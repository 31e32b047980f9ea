package passes

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of countBits that finds leading and trailing zeros.

// An end is the highest or the lowest set bit of x & mask, as op is LeadingZeros or TrailingZeros.
type end struct {
	op   ir.Op
	x    *ir.Value
	mask uint64
}

// countZeros replaces v if it depends only on where an end is, and goes up or down in step with
// that. What lies between may be a count of ones, or any hash with a table of constants.
func (p *prober) countZeros(c *ir.Cursor, v *ir.Value) bool {
	for marker := range chain(v, p.canProbe) {
		if marker.Op != ir.And && marker.Op != ir.Or && marker.Op != ir.Xor || !p.trace(v, marker, p.canProbe) {
			continue
		}
		e, ok := lowestOf(marker)
		if !ok {
			e, ok = p.highestOf(marker)
		}
		if ok && p.trace(v, e.x, p.canProbe) {
			if count := e.fit(c, p.run()); count != nil {
				v.Replace(count)
				return true
			}
		}
	}
	return false
}

// lowestOf matches a logical operation in which all bits above the lowest set one cancel, such
// as x & -x. There, x and x-1 have the same bits, and -x and ^x have the opposite ones.
func lowestOf(v *ir.Value) (end, bool) {
	type operand struct {
		x        *ir.Value
		opposite bool
	}
	readings := func(arg *ir.Value) [2]operand {
		all := ir.Mask(v.Width)
		if arg.Width >= v.Width && (arg.Op == ir.Neg || (arg.Op == ir.Add || arg.Op == ir.Xor) && arg.Args[1].Op == ir.Const && arg.Args[1].Aux&all == all) {
			return [2]operand{{arg, false}, {arg.Args[0], arg.Op != ir.Add}}
		}
		return [2]operand{{arg, false}, {arg, false}}
	}
	for _, a := range readings(v.Args[0]) {
		for _, b := range readings(v.Args[1]) {
			if a.x == b.x && a.x.Op != ir.Const && (a.opposite != b.opposite || v.Op == ir.Xor) {
				return end{ir.TrailingZeros, a.x, possibleBits(a.x) & ir.Mask(v.Width)}, true
			}
		}
	}
	return end{}, false
}

// highestOf matches a smear: each bit of a value sets some bits of v, or clears them, and those include all that any lower bit does.
func (p *prober) highestOf(v *ir.Value) (end, bool) {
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
			if mask := nested(p.run()); mask != 0 {
				return end{ir.LeadingZeros, x, mask}, true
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
	x := c.EmitConst(ir.And, 64, e.x, e.mask|sentinel)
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

// isNotZeroIn reports whether the only way to b is a test that there is an end.
func (e end) isNotZeroIn(b *ir.Block) bool {
	if !followsOnlyABranch(b) {
		return false
	}
	t := outcome(b.Preds[0].End, b.Preds[0].Back)
	return t.cond == isa.JumpNe && t.a == e.x && t.b.Is(0) && possibleBits(e.x)&ir.Mask(t.width)&^e.mask == 0
}
