// Package interp is the interpreter: the engine that works everywhere, and the
// reference that the compiler is tested against. It counts the budget exactly.
package interp

import (
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/isa"
)

// An Interpreter runs one module, on any number of machines at once.
type Interpreter struct {
	program *link.Program
	stream  *stream
	frames  []sandbox.Frame // by entry: quicker than the program's map
	unit    *counters.Unit  // nil unless it counts
}

// New prepares p for interpretation.
func New(p *link.Program) *Interpreter {
	in := &Interpreter{program: p, stream: newStream(p), frames: make([]sandbox.Frame, len(p.Code))}
	for entry, f := range p.Functions {
		in.frames[entry] = f.Frame
	}
	return in
}

// Run runs one of the program's Entries on a machine that has begun a run.
func (in *Interpreter) Run(m *sandbox.Machine, index int) (uint64, error) {
	clear(m.Registers[1:6])
	m.Registers[1], m.Registers[2] = m.Arguments()
	m.Engine = in
	if in.unit != nil {
		return in.countRun(m, in.program.Entries[index])
	}
	return in.Call(m, in.program.Entries[index])
}

// Call implements sandbox.Engine.
func (in *Interpreter) Call(m *sandbox.Machine, entry int) (uint64, error) {
	r := &m.Registers
	r[0], r[6], r[7], r[8], r[9] = 0, 0, 0, 0, 0
	if err := in.function(m, entry); err != nil {
		return 0, err
	}
	return r[0], nil
}

// function runs one function, at the machine's depth, until it exits.
func (in *Interpreter) function(m *sandbox.Machine, entry int) error {
	depth := int(m.Depth)
	frame := m.Frame(depth)
	m.EnterFrame(depth, in.frames[entry])
	m.Registers[isa.R10] = sandbox.FramePointer(depth)
	if in.frames[entry].MayGoto {
		defer func(callers uint64) { m.MayGotoLeft = callers }(m.MayGotoLeft)
		m.MayGotoLeft = sandbox.MayGotoAllowance
	}
	if m.Observer != nil || in.unit != nil {
		return in.watch(m, frame, entry)
	}
	for pc := entry; pc != exited; {
		pc = in.stream.run(m, frame, pc)
		if m.Fuel--; m.Fuel < 0 {
			if err := m.Refuel(); err != nil {
				m.Unwind(pc)
				return err
			}
		}
		next, err := in.step(m, frame, pc)
		if err != nil {
			m.Unwind(pc)
			return err
		}
		pc = next
	}
	m.LeaveFrame(depth)
	return nil
}

// exited is the index that follows a function's last instruction.
const exited = -1

// step runs the one instruction at pc, which has been paid for, and returns the index of the next.
func (in *Interpreter) step(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, pc int) (int, error) {
	var err error
	switch ins := &in.program.Code[pc]; ins.Op {
	case isa.Exit:
		return exited, nil
	case isa.MayGoto:
		if m.MayGoto() {
			return int(ins.Target), nil
		}
	case isa.CallLocal:
		err = in.callLocal(m, int(ins.Target))
	case isa.CallHelper, isa.CallRegister:
		if err = callOut(m, ins); m.Returning != 0 {
			m.Returning = 0
			return exited, err
		}
	case isa.LoadPacket:
		err = loadPacket(m, ins)
	case isa.Load, isa.LoadSX:
		err = load(m, frame, ins)
	case isa.Store:
		err = store(m, frame, ins)
	default:
		if !ins.Op.IsAtomic() {
			return compute(m, ins, pc), nil
		}
		err = atomic(m, ins)
	}
	return pc + 1, err
}

// compute has the inner loop run one instruction that only needs registers, and
// returns the index of the next.
func compute(m *sandbox.Machine, ins *link.Instruction, pc int) int {
	// The others are slow, so the loop stops at the next or, after a jump, the one beyond.
	code := [4]instruction{1: decode(ins, isa.LittleEndian), {op: slow}, {op: slow}}
	if ins.Jumps() {
		code[1].offset = 1
	}
	if next, _ := spin(m, &code[0], nil, 0); next == &code[3] {
		return int(ins.Target)
	}
	return ins.Next(pc)
}

// callLocal passes every register in, and restores r6 to r10 afterwards.
func (in *Interpreter) callLocal(m *sandbox.Machine, entry int) error {
	if m.Depth+1 == sandbox.MaxDepth {
		return sandbox.ErrTooDeep
	}
	r := &m.Registers
	r6, r7, r8, r9, r10 := r[6], r[7], r[8], r[9], r[10]
	m.Depth++
	err := in.function(m, entry)
	m.Depth--
	r[6], r[7], r[8], r[9], r[10] = r6, r7, r8, r9, r10
	return err
}

// callOut calls a helper or a function's address, and clears r1 to r5.
func callOut(m *sandbox.Machine, ins *link.Instruction) (err error) {
	defer m.Recover(&err)
	r := &m.Registers
	r6, r7, r8, r9, r10 := r[6], r[7], r[8], r[9], r[10]
	if ins.Op == isa.CallHelper {
		r[0], err = m.CallHelper(m.Layout.Helpers[ins.Imm])
	} else {
		r[0], err = m.CallAddress(r[ins.Src])
	}
	clear(r[1:6])
	r[6], r[7], r[8], r[9], r[10] = r6, r7, r8, r9, r10
	return err
}

func loadPacket(m *sandbox.Machine, ins *link.Instruction) error {
	offset := ins.Imm
	if ins.HasSrc {
		offset += m.Registers[ins.Src]
	}
	value, err := m.LoadPacket(uint32(offset), uint64(ins.Width.Bytes()), ins.Probe)
	if err != nil {
		return err
	}
	m.Registers[0] = value
	clear(m.Registers[1:6])
	return nil
}

// load performs any load, in either byte order, or says why it cannot.
func load(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, ins *link.Instruction) (err error) {
	var value uint64
	if offset, ok := ins.FrameOffset(); ok {
		value = sandbox.Decode(frame[offset:][:ins.Width.Bytes()], m.Layout.Order())
	} else if value, err = m.Load(m.Registers[ins.Src]+uint64(ins.Offset), uint64(ins.Width.Bytes()), ins.Probe); err != nil {
		return err
	}
	if ins.Op == isa.LoadSX {
		value = link.SignExtend(value, ins.Width)
	}
	m.Registers[ins.Dst] = value
	return nil
}

// store does the same for any store.
func store(m *sandbox.Machine, frame *[sandbox.FrameSize]byte, ins *link.Instruction) (err error) {
	value := ins.Imm
	if ins.HasSrc {
		value = m.Registers[ins.Src]
	}
	var memory []byte
	if offset, ok := ins.FrameOffset(); ok {
		memory = frame[offset:][:ins.Width.Bytes()]
	} else if ins.Filtered && value >= ins.Ceiling() {
		return nil
	} else if memory, err = m.Bytes(m.Registers[ins.Dst]+uint64(ins.Offset), uint64(ins.Width.Bytes()), sandbox.Write); err != nil {
		return err
	}
	sandbox.Encode(memory, value, m.Layout.Order())
	return nil
}

func atomic(m *sandbox.Machine, ins *link.Instruction) error {
	r := &m.Registers
	old, err := m.Atomic(ins.Op, ins.Width, r[ins.AtomicBase()]+uint64(ins.Offset), r[ins.Src], r[0])
	if result, ok := ins.AtomicResult(); ok {
		r[result] = old
	}
	return err
}
