// Package link binds an object to its host, and works out what both engines
// need to know about the result.
package link

import (
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Program is valid code with every reference resolved.
type Program struct {
	Layout *sandbox.Layout
	// Code has an entry for each slot. Those that no function reaches are zero.
	Code []Instruction
	// Entries lists where the programs that can be run start.
	Entries []int
	// Functions holds every function that can run, by entry.
	Functions map[int]*Function
	// MovesInput is set if some helper that the code can call may replace the input.
	MovesInput bool
}

// An Instruction is decoded and simplified. Every wide form has become
// LoadImm64, a call by BTF ID is a CallHelper, and a conversion of byte order is
// a ByteSwap or an And.
type Instruction struct {
	Op       isa.Op
	Width    isa.Width
	Dst, Src isa.Register // Src is also the register of a CallRegister
	HasSrc   bool         // whether the operand is Src rather than Imm
	Offset   int16
	// Imm is a sign-extended immediate, a 64-bit constant, or a helper's index in
	// the layout. Target is the index that a jump or local call goes to.
	Imm    uint64
	Target int32
	// Probe is NoProbe unless a Marker has set it.
	Probe sandbox.Probe
	// Filtered is set by a Marker for a store that does nothing unless its operand is below [Instruction.Ceiling].
	Filtered bool
	// Reads and Writes are those of the instruction as it was encoded.
	Reads, Writes isa.Registers
}

// Ceiling returns the greatest number that has the width of ins.
func (ins *Instruction) Ceiling() uint64 { return 1<<ins.Width - 1 }

// Next returns the index of the instruction that follows ins, which is at index at.
func (ins *Instruction) Next(at int) int {
	if ins.Op == isa.LoadImm64 {
		return at + 2
	}
	return at + 1
}

// Jumps reports whether ins may go to Target within its function.
func (ins *Instruction) Jumps() bool { return isa.Jump <= ins.Op && ins.Op <= isa.MayGoto }

// FallsThrough reports whether the next instruction may run after ins.
func (ins *Instruction) FallsThrough() bool { return ins.Op != isa.Jump && ins.Op != isa.Exit }

// FrameOffset returns the offset from the start of the frame, if ins is a plain
// load or store at r10 plus a constant that lies within the frame.
func (ins *Instruction) FrameOffset() (int, bool) {
	base := ins.Src
	switch ins.Op {
	case isa.Load, isa.LoadSX:
	case isa.Store:
		base = ins.Dst
	default:
		return 0, false
	}
	offset := sandbox.FrameSize + int(ins.Offset)
	return offset, base == isa.R10 && offset >= 0 && offset+ins.Width.Bytes() <= sandbox.FrameSize
}

// AtomicBase returns the register that holds an atomic instruction's address.
func (ins *Instruction) AtomicBase() isa.Register {
	if ins.Op == isa.LoadAcquire {
		return ins.Src
	}
	return ins.Dst
}

// AtomicResult returns the register in which an atomic instruction leaves the old value, if any.
func (ins *Instruction) AtomicResult() (isa.Register, bool) {
	switch ins.Op {
	case isa.LoadAcquire:
		return ins.Dst, true
	case isa.AtomicCmpXchg:
		return isa.R0, true
	}
	return ins.Src, isa.AtomicFetchAdd <= ins.Op && ins.Op <= isa.AtomicXchg
}

// A Function is the code that can be reached from an entry without a call.
// Bare code does not say where functions end, so two may share instructions.
type Function struct {
	Entry int
	// Body lists the indexes of its instructions, in ascending order.
	Body  []int32
	Frame sandbox.Frame
	// Callees lists the entries that it calls directly, once for each call.
	Callees []int
}
