package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Weight estimates the memory and time that code takes to compile. One addition weighs 1.
type Weight int

// functionWeight is that of entering and leaving.
const functionWeight = 2

func (m *Module) weigh(f *link.Function) Weight {
	total := Weight(functionWeight)
	for _, at := range f.Body {
		total += m.weighInstruction(&m.program.Code[at])
	}
	return total
}

func (m *Module) weighInstruction(ins *link.Instruction) Weight {
	const access, branch, call = 3, 6, 8
	switch op := ins.Op; {
	case ins.Probe != sandbox.NoProbe, ins.Filtered:
		return 2*access + branch + call
	case op == isa.Load, op == isa.LoadSX, op == isa.Store:
		return access
	case op == isa.CallLocal, op == isa.CallHelper:
		return call
	case op == isa.CallRegister:
		return call + Weight(len(m.knownTargets))*(call+branch)
	case op == isa.LoadPacket, op == isa.MayGoto:
		return 2 * branch
	case op.IsAtomic():
		return access + branch + call
	case ins.Jumps():
		return branch
	}
	return 1
}

// Weight returns that of all the module's functions, before any is inlined.
func (m *Module) Weight() (total Weight) {
	for _, weight := range m.weights {
		total += weight
	}
	return total
}

// WeightOf returns that of one function.
func (m *Module) WeightOf(f *link.Function) Weight { return m.weights[f] }
