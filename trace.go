package bpfvm

import (
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// A Step is the state of a run just before an instruction.
type Step struct {
	Instruction int
	Depth       int // of local calls
	Registers   [11]uint64
}

// SetTrace has later runs call trace before each instruction, or stop doing so
// if it is nil. Traced runs are interpreted.
func (r *Runner) SetTrace(trace func(*Step)) {
	r.machine.Observer = nil
	if trace != nil {
		r.machine.Observer = func(m *sandbox.Machine, index int) {
			trace(&Step{index, int(m.Depth), [11]uint64(m.Registers[:])})
		}
	}
}
