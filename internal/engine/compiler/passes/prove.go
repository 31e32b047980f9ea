package passes

import (
	"math"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// prove works out the range of every value. With that it finds each access's
// region and whether it needs a check, decides branches, and drops operations
// that change nothing.
func prove(f *ir.Func) bool {
	f.AddPreheaders()
	p := &prover{
		knowledge: newKnowledge(f), f: f, order: f.DominatorOrder(),
		singleExit: findSingleExits(f), dynamic: map[*ir.Value]dynamicAccess{},
	}
	defer factPool.Put(p.facts)
	if len(f.Loops) > 0 {
		p.firstWalk()
	}
	for _, frame := range f.Frames {
		frame.Reached, frame.Mapped = ir.Bytes{}, false
	}
	p.final = true
	p.walk()
	if f.Has(ir.Dynamic) {
		p.lowerDynamicAccesses()
	}
	for _, v := range p.constants {
		v.phi.Replace(f.Const(v.value))
	}
	for _, d := range p.decisions {
		if d.block.End.Op == ir.Branch {
			f.Decide(d.block, d.successor)
		}
	}
	return true
}

type prover struct {
	*knowledge
	f     *ir.Func
	order []*ir.Block

	reached []bool // by block
	// Until a block is entered, its phis' facts are what has arrived by forward edges.
	arrived []bool // by block
	// returned holds what has come to each phi by the other edges, and previous what did in the last walk.
	returned, previous map[*ir.Value]*fact
	starts             []fact // of the phis of the loop in hand
	supposed           map[*ir.Value]bounds.Range
	refuted            map[*ir.Value]bool
	singleExit         map[*ir.Loop]bool

	// Only the final walk changes anything, and it leaves the graph and the phis until it is done.
	final     bool
	decisions []decision
	constants []constantPhi
	dynamic   map[*ir.Value]dynamicAccess
}

type decision struct {
	block     *ir.Block
	successor int
}

type constantPhi struct {
	phi   *ir.Value
	value uint64
}

func (p *prover) decided(b *ir.Block, successor int) {
	if p.final {
		p.decisions = append(p.decisions, decision{b, successor})
	}
}

func (p *prover) value(v *ir.Value) {
	switch {
	case v.Op == ir.Read, v.Op == ir.Write, v.Op == ir.Locate:
		p.access(v)
	case !p.final:
	case v.Op == ir.Fits, v.Op == ir.Expose:
		p.buffer(v)
	case reachesFrames(p.f, v):
		p.expose(v, 0)
	case v.Op == ir.Branch:
		if p.of(v.Args[0]).UMax()|p.of(v.Args[1]).UMax() < 1<<62 {
			v.Flags |= ir.Small
		}
		p.testNextValue(v)
	case v.Op == ir.Phi:
		if c, ok := p.of(v).Const(); ok {
			p.constants = append(p.constants, constantPhi{v, c})
		}
	case v.Op.IsPure():
		if c, ok := p.of(v).Const(); ok {
			v.Replace(p.f.Const(c))
		} else {
			p.reduceStrength(v, p.of(v.Args[0]), p.of(v.Args[min(1, len(v.Args)-1)]))
		}
	}
}

// reduceStrength turns v into something cheaper that has the same result on a and b.
func (p *prover) reduceStrength(v *ir.Value, a, b *fact) {
	largest := ir.Mask(v.Width) >> 1
	switch v.Op {
	case ir.And:
		if ^a.Zeros()&^(b.Ones()&ir.Mask(v.Width)) == 0 {
			v.Replace(v.Args[0])
		}
	case ir.SignExtend:
		if a.UMax() < 1<<(v.Aux-1) {
			v.Replace(v.Args[0])
		}
	case ir.Sar:
		if a.UMax() <= largest {
			v.Op = ir.Shr
		}
	case ir.Add, ir.Shl:
		if v.Op == ir.Add && v.Width == 64 && v.Block.Loop != nil && v.Args[1].Op != ir.Const && max(a.UMax(), b.UMax()) == math.MaxUint64 {
			p.markIndex(v)
		}
		// In 64 bits, these can become part of an address.
		if c, ok := v.Args[1].Const(); ok && v.Width == 32 && c < 1<<31 && a.UMax() <= low32 &&
			(v.Op == ir.Add && a.UMax()+c <= low32 || v.Op == ir.Shl && c <= 3 && a.UMax()<<c <= low32) {
			v.Width = 64
		}
	case ir.Select:
		if !possible(v.Cond, v.Width, a.Range, b.Range) {
			decide(p.f, v, false)
		} else if t := outcome(v, 1); t.holds && !possible(t.cond, t.width, a.Range, b.Range) {
			decide(p.f, v, true)
		}
	case ir.SDiv, ir.SMod, ir.Div, ir.Mod:
		if (v.Op == ir.SDiv || v.Op == ir.SMod) && max(a.UMax(), b.UMax()) <= largest {
			v.Op = map[ir.Op]ir.Op{ir.SDiv: ir.Div, ir.SMod: ir.Mod}[v.Op]
		}
		if v.Op == ir.Div || v.Op == ir.Mod {
			if max(a.UMax(), b.UMax()) <= low32 {
				v.Width = 32
			}
			v.Aux = uint64(bits.LeadingZeros64(a.UMax()))
		}
	}
}

// testNextValue has a loop test its counter after the step instead of before, as
// clang likes to. The two values then need not be kept in separate registers.
func (p *prover) testNextValue(branch *ir.Value) {
	const small = 1 << 30
	old, b := branch.Args[0], branch.Block
	limit, isConst := branch.Args[1].Const()
	if !isConst || limit > small || p.of(old).UMax() > small || branch.Cond == isa.JumpSet {
		return
	}
	for _, succ := range b.Succs {
		if !b.Retreats(succ.Block) {
			continue
		}
		for _, phi := range succ.Phis {
			next := phi.Args[succ.Back].Resolved()
			if step, ok := stepOf(next, old); ok && step > 0 {
				branch.SetArgs(next, p.f.Const(limit+uint64(step)))
				return
			}
		}
	}
}
