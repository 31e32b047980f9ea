package passes

import (
	"iter"
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of countBits that runs an expression of one value on some inputs.

// maxSteps is the most values that an expression may have.
const maxSteps = 40

// samples holds what a value is when some other has only the ith bit set, and last when it is 0.
type samples [atZero + 1]uint64

const atZero = 64

type prober struct {
	f *ir.Func
	// steps is the expression in hand. It starts with its source, and has each value after its arguments.
	steps   []*ir.Value
	results []samples // by step
	// allowance is how many more steps may be looked at, which keeps the pass linear.
	allowance int
}

// trace makes v the expression in hand, if it is made of source, constants and values that admit accepts.
func (p *prober) trace(v, source *ir.Value, admit func(*ir.Value) bool) bool {
	p.steps = append(p.steps[:0], source)
	return p.add(v, admit, maxSteps)
}

func (p *prober) add(v *ir.Value, admit func(*ir.Value) bool, depth int) bool {
	if v.Op == ir.Const || slices.Contains(p.steps, v) {
		return true
	}
	if p.allowance--; p.allowance < 0 || depth == 0 || !admit(v) {
		return false
	}
	for _, arg := range v.Args {
		if !p.add(arg, admit, depth-1) {
			return false
		}
	}
	p.steps = append(p.steps, v)
	return len(p.steps) <= maxSteps
}

// singleBits returns the samples of a source that can have only some bits.
func singleBits(possible uint64) (s samples) {
	for i := range s {
		s[i] = 1 << i & possible
	}
	return s
}

// run samples the expression in hand. It returns nil if a read may fault.
func (p *prober) run(source samples) *samples {
	p.results = slices.Grow(p.results[:0], len(p.steps))[:len(p.steps)]
	p.results[0] = source
	var x, y samples
	for i, v := range p.steps[1:] {
		if !p.apply(&p.results[1+i], v, p.of(v.Args[0], &x), p.of(v.Args[len(v.Args)-1], &y)) {
			return nil
		}
	}
	return &p.results[len(p.steps)-1]
}

// of returns the samples of a step, or those of a constant in spare.
func (p *prober) of(v *ir.Value, spare *samples) *samples {
	if v.Op != ir.Const {
		return &p.results[slices.Index(p.steps, v)]
	}
	for i := range spare {
		spare[i] = v.Aux
	}
	return spare
}

// canProbe reports whether apply knows v.
func (p *prober) canProbe(v *ir.Value) bool {
	switch v.Op {
	case ir.Add, ir.Sub, ir.Mul, ir.Mod, ir.And, ir.Or, ir.Xor, ir.Shl, ir.Shr, ir.Neg, ir.OnesCount:
		return true
	case ir.Read:
		static := p.f.Program.Layout.Static(sandbox.Slot(v.Aux))
		return v.Proof >= ir.Confined && static != nil && static.Constant
	}
	return false
}

func (p *prober) apply(result *samples, v *ir.Value, x, y *samples) bool {
	if v.Op == ir.Read {
		return p.read(result, v, x)
	}
	mask, count := ir.Mask(v.Width), uint64(v.Width-1)
	for i := range result {
		a, b := x[i]&mask, y[i]&mask
		switch v.Op {
		case ir.Add:
			a += b
		case ir.Sub:
			a -= b
		case ir.Mul:
			a *= b
		case ir.Mod:
			if b != 0 {
				a %= b
			}
		case ir.And:
			a &= b
		case ir.Or:
			a |= b
		case ir.Xor:
			a ^= b
		case ir.Shl:
			a <<= b & count
		case ir.Shr:
			a >>= b & count
		case ir.Neg:
			a = -a
		case ir.OnesCount:
			a = uint64(bits.OnesCount64(a))
		}
		result[i] = a & mask
	}
	return true
}

func (p *prober) read(result *samples, v *ir.Value, addresses *samples) bool {
	slot, size := sandbox.Slot(v.Aux), uint64(v.Width.Bytes())
	data := p.f.Program.Layout.Static(slot).Data
	for i, address := range addresses {
		at := address - slot.Start()
		if at >= uint64(len(data)) || at+size > uint64(len(data)) {
			return false
		}
		result[i] = sandbox.Decode(data[at:at+size], isa.LittleEndian)
	}
	return true
}

// chain yields the values on one path back from v, which passes whatever all of v is computed from.
func chain(v *ir.Value, admit func(*ir.Value) bool) iter.Seq[*ir.Value] {
	return func(yield func(*ir.Value) bool) {
		for n := 0; n < maxSteps/2 && admit(v); n++ {
			next := v.Args[0]
			if next.Op == ir.Const {
				next = v.Args[len(v.Args)-1]
			}
			if v = next; v.Op == ir.Const || !yield(v) {
				return
			}
		}
	}
}
