package passes

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// countBits recovers the counts of bits that BPF has to spell out. It goes by what code
// computes, for clang drops and changes steps according to what it knows of the operand.
// In each case the kinds of operation show that the results for single bits decide all others.
func countBits(f *ir.Func) (changed bool) {
	const effort = 32
	p := &prober{f: f, allowance: effort * (f.NumValues() + maxSteps)}
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if v.Op == ir.Shr || v.Op == ir.And {
			changed = p.countOnes(c, v) || changed
		}
		if v.Op == ir.OnesCount || v.Op == ir.Read {
			changed = p.countZeros(c, v) || changed
		}
	})
	return changed
}

func mayCountBits(f *ir.Func) bool { return f.Has(ir.Shr, ir.Mod) && f.Has(ir.And) }

// countOnes makes v an OnesCount, if it is a weighted sum of some value's bits with no weight above 1.
func (p *prober) countOnes(c *ir.Cursor, v *ir.Value) bool {
	// To add up even a byte takes so many steps, on any path through them.
	const leastSums, leastMasks = 2, 2
	sums, masks, last := 0, 0, v
	for source := range chain(v, mayBeLinear) {
		switch last.Op {
		case ir.Add, ir.Sub, ir.Mul:
			sums++
		case ir.And:
			masks++
		}
		if last = source; sums < leastSums || masks < leastMasks || !p.trace(v, source, mayBeLinear) {
			continue
		}
		if counted := withWeightOne(p.run(singleBits(possibleBits(source)))); bits.OnesCount64(counted) > 4 && p.isLinear() {
			v.Become(ir.OnesCount, max(widthOf(counted), 32), c.EmitConst(ir.And, 64, source, counted))
			return true
		}
	}
	return false
}

func mayBeLinear(v *ir.Value) bool {
	switch v.Op {
	case ir.Add, ir.Sub:
		return v.Args[0].Op != ir.Const && v.Args[1].Op != ir.Const
	case ir.Mul, ir.And, ir.Shl, ir.Shr:
		return v.Args[0].Op != ir.Const && v.Args[1].Op == ir.Const
	}
	return false
}

// withWeightOne returns the bits whose sample is 1, or 0 if any is more.
func withWeightOne(weights *samples) (set uint64) {
	for i, weight := range weights {
		if weight > 1 {
			return 0
		}
		set |= weight << i
	}
	return set
}

// isLinear reports whether each step's value is the sum of its samples for the bits that are set.
// Sums and products keep that so. Shifts, masks and truncations do where no carry crosses their cuts.
func (p *prober) isLinear() bool {
	for i, v := range p.steps[1:] {
		weights, cuts := &p.results[1+i], ir.Mask(v.Width)+1
		switch c := v.Args[1].Aux & ir.Mask(v.Width); v.Op {
		case ir.And:
			weights, cuts = p.of(v.Args[0], nil), c^c<<1
		case ir.Shr:
			weights, cuts = p.of(v.Args[0], nil), cuts|1<<(c%uint64(v.Width))
		}
		var sum uint64
		for _, weight := range weights {
			next, overflow := bits.Add64(sum, weight, 0)
			if (sum^weight^next)&cuts != 0 || overflow != 0 && v.Op == ir.Shr {
				return false
			}
			sum = next
		}
	}
	return true
}
