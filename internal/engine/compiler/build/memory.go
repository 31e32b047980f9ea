package build

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// reorder converts between the guest's byte order and the host's. Every target is little-endian.
func (b *builder) reorder(x *ir.Value, width isa.Width, order isa.ByteOrder) *ir.Value {
	if order == isa.LittleEndian || width == 8 {
		return x
	}
	return b.Emit(ir.Swap, width, x)
}

func (b *builder) read(address *ir.Value, width isa.Width) *ir.Value {
	return b.reorder(b.Emit(ir.Read, width, address), width, b.program.Layout.Order())
}

func (b *builder) load(ins *link.Instruction) *ir.Value {
	offset, direct := ins.FrameOffset()
	if !direct {
		address := b.Plus(b.register(ins.Src), uint64(ins.Offset))
		if ins.Probe == sandbox.NoProbe {
			return b.read(address, ins.Width)
		}
		// The Read keeps its own check, so no safety rests on this test.
		fits := b.Emit(ir.Fits, 64, address, b.Const(uint64(ins.Width.Bytes())))
		return b.probe(ins, address, isa.JumpEq, fits, b.Const(0), func() *ir.Value { return b.read(address, ins.Width) })
	}
	x := b.EmitAux(ir.FrameRead, ins.Width, uint64(offset))
	if spills := b.current.spills; spills != nil && ins.Width == 64 && spills[offset/8] != nil {
		b.reloaded[x] = spills[offset/8]
	}
	return b.reorder(x, ins.Width, b.program.Layout.Order())
}

// probe returns what inline loads, unless cond holds of x and y. Then Go performs ins, at an address or an offset.
func (b *builder) probe(ins *link.Instruction, where *ir.Value, cond isa.Op, x, y *ir.Value, inline func() *ir.Value) *ir.Value {
	var done join
	finish := func(value *ir.Value) {
		b.registers[ins.Dst] = value
		b.jump(&done)
	}
	b.unlikely(cond, x, y, func() {
		b.Put(ir.RegisterWord(isa.R1), where)
		finish(b.callOut(ir.ServeProbe.With(uint64(ins.Probe))))
	})
	finish(inline())
	b.enter(&done, result|arguments|preserved, false)
	return b.registers[ins.Dst]
}

func (b *builder) store(ins *link.Instruction) {
	offset, direct := ins.FrameOffset()
	x := b.reorder(b.operand(ins), ins.Width, b.program.Layout.Order())
	if direct {
		b.EmitAux(ir.FrameWrite, ins.Width, uint64(offset), x)
		if spills := b.current.spills; spills != nil && ins.Width == 64 {
			spills.store(offset/8, b.sourcesOf(x))
		}
		return
	}
	var done join
	if ins.Filtered {
		b.unlikely(isa.JumpGe, b.operand(ins), b.Const(ins.Ceiling()), func() { b.jump(&done) })
	}
	if b.Emit(ir.Write, ins.Width, b.Plus(b.register(ins.Dst), uint64(ins.Offset)), x); ins.Filtered {
		b.jump(&done)
		b.enter(&done, result|arguments|preserved, false)
	}
}

func (b *builder) inputLength() *ir.Value {
	if !b.program.MovesInput {
		return b.Invariant(ir.LengthWord)
	}
	return b.Emit(ir.InputLength, 64)
}

// inputMoved follows whatever may have moved the input.
func (b *builder) inputMoved() {
	if b.program.MovesInput {
		b.Emit(ir.InputLength, 64).Flags = ir.Remaps
	}
}

func (b *builder) loadPacket(ins *link.Instruction) {
	offset := b.Const(uint64(uint32(ins.Imm)))
	if ins.HasSrc {
		offset = b.Emit(ir.Add, 32, b.register(ins.Src), offset)
	}
	if ins.Probe == sandbox.NoProbe {
		b.returnFromHelper(b.readPacket(ins, offset))
	} else {
		b.returnFromHelper(b.probe(ins, offset, isa.JumpGt, offset, b.Const(math.MaxInt32), func() *ir.Value { return b.readPacket(ins, offset) }))
	}
}

func (b *builder) readPacket(ins *link.Instruction, offset *ir.Value) *ir.Value {
	// Testing the length itself lets one test imply the next.
	short, length, end := isa.JumpLt, b.inputLength(), b.Plus(offset, uint64(ins.Width.Bytes()))
	if ins.Probe == sandbox.PacketProbe {
		meta := b.Invariant(ir.MetaWord) // which the input need not be as long as
		short, length, offset = isa.JumpSLt, b.Emit(ir.Sub, 64, length, meta), b.Emit(ir.Add, 64, meta, offset)
	}
	b.unlikely(short, length, end, b.halt)
	read := b.EmitAux(ir.Read, ins.Width, uint64(sandbox.InputSlot), b.Plus(offset, sandbox.InputSlot.Start()))
	read.Proof = ir.Proved
	return b.reorder(read, ins.Width, isa.BigEndian)
}

// halt finishes the program with 0. Filters reject short packets this way, so it
// is done without Go where there are no native calls to unwind.
func (b *builder) halt() {
	if !b.Root {
		b.trap(ir.ServeHalt)
		return
	}
	for a := b.current; a != nil; a = a.caller {
		b.Emit(ir.LeaveFrame, 0).Pos.Frame = a.ID
	}
	b.Put(ir.RegisterWord(isa.R0), b.Const(0))
	b.End(ir.Return, 0)
}

// atomic leaves to Go what the processor cannot do: a misaligned address, the
// guest's or the host's, and arithmetic in the other byte order.
func (b *builder) atomic(ins *link.Instruction) {
	address := b.Plus(b.register(ins.AtomicBase()), uint64(ins.Offset))
	operand, expected := b.register(ins.Src), b.Const(0)
	if ins.Op == isa.AtomicCmpXchg {
		expected = b.registers[0]
	}
	var done join
	finish := func(old *ir.Value) {
		if r, ok := ins.AtomicResult(); ok {
			b.registers[r] = old
		}
		b.jump(&done)
	}
	inGo := func() {
		b.Put(ir.RegisterWord(isa.R1), address)
		b.Put(ir.RegisterWord(isa.R2), operand)
		b.Put(ir.RegisterWord(isa.R3), expected)
		finish(b.callOut(ir.ServeAtomic.With(0)))
	}
	if b.program.Layout.Order() == isa.BigEndian {
		inGo()
	} else {
		host := b.Emit(ir.Locate, ins.Width, address)
		if ins.Op != isa.LoadAcquire {
			host.Flags = ir.Writes
		}
		b.unlikely(isa.JumpSet, b.Emit(ir.Or, 32, address, host), b.Const(uint64(ins.Width.Bytes()-1)), inGo)
		old := b.Emit(ir.Atomic, ins.Width, host, operand, expected)
		old.Cond = ins.Op
		finish(old)
	}
	b.enter(&done, result|arguments|preserved, false)
}
