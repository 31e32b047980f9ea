package interp

import (
	"runtime"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/isa"
)

// This file has the outer loop of runs that are traced or counted.

// NewCounting is like New, for an interpreter that counts what it runs.
func NewCounting(p *link.Program, counts *counters.Set) *Interpreter {
	in := New(p)
	in.unit = counts.Unit(p.Layout.Object, func(index int) bool { return p.Code[index].Op != 0 })
	in.stream.countJumps(p)
	return in
}

// countJumps sends each jump that is taken through an instruction that counts it.
// For a conditional jump that is a new one, after the end of the code.
func (s *stream) countJumps(p *link.Program) {
	for at, point := range slices.Clone(s.points) {
		ins, pc := s.code[at], int(point.pc)
		if ins.op == slow || !skips(&p.Code[pc], pc) {
			continue
		}
		counter := instruction{op: countedJump, imm: point.pc, offset: ins.offset, cost: ins.cost}
		if ins.op == jump {
			s.code[at] = counter
			continue
		}
		detour := int32(len(s.code) - at)
		counter.offset -= detour
		s.code[at].offset, s.code[at].cost = detour-1, 0
		s.code = append(s.code, counter)
	}
}

// skips reports whether ins, which is at pc, may go anywhere but to the next instruction.
func skips(ins *link.Instruction, pc int) bool { return ins.Jumps() && int(ins.Target) != pc+1 }

// countRun is Call for a program's entry, with the machine's counters locked.
func (in *Interpreter) countRun(m *sandbox.Machine, entry int) (uint64, error) {
	if m.Tally == nil {
		m.Tally = in.unit.NewTally()
		runtime.AddCleanup(m, in.unit.Retire, m.Tally)
	}
	m.Tally.Lock()
	defer m.Tally.Unlock() // even if a test's helper ends the goroutine
	return in.Call(m, entry)
}

// watch is the rest of function, from its first instruction.
func (in *Interpreter) watch(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, pc int) error {
	counts := m.Tally
	for pc != exited {
		start := pc
		if m.Observer == nil {
			pc = in.stream.run(m, frame, pc)
		}
		m.Fuel--
		next, err := exited, m.Settle()
		if counts != nil {
			// An instruction counts from when it is paid for, whether or not it returns.
			end := pc + 1
			if err != nil {
				end = pc
			}
			counts.Flow[start]++
			counts.Flow[end]--
		}
		switch {
		case err != nil:
		case m.Observer != nil:
			next, err = in.observe(m, frame, pc)
		default:
			next, err = in.step(m, frame, pc)
		}
		if err != nil {
			m.Unwind(pc)
			return err
		}
		if counts != nil && next != pc+1 && in.program.Code[pc].Jumps() {
			counts.Jumped(pc, next)
		}
		pc = next
	}
	m.LeaveFrame(int(m.Depth))
	return nil
}

// observe is step, with the observer told.
func (in *Interpreter) observe(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, pc int) (int, error) {
	ins, observer := &in.program.Code[pc], m.Observer
	var helper *sandbox.Helper
	switch ins.Op {
	case isa.CallHelper:
		helper = m.Layout.Helpers[ins.Imm]
	case isa.CallRegister:
		helper = m.Layout.HelperAt(m.Registers[ins.Src])
	}
	observer.Before(m, pc, helper)
	if ins.Op == isa.Store || ins.Op.IsAtomic() && ins.Op != isa.LoadAcquire {
		address, size := m.Registers[ins.Dst]+uint64(ins.Offset), ins.Width.Bytes()
		if offset, ok := ins.FrameOffset(); ok {
			observer.MayWrite(m, address, frame[offset:][:size])
		} else if memory, err := m.Bytes(address, uint64(size), sandbox.Write); err == nil {
			observer.MayWrite(m, address, memory)
		}
	}
	next, err := in.step(m, frame, pc)
	observer.After(m, next, err)
	return next, err
}
