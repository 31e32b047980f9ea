package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/isa"
)

// maxCount keeps a long straight run from going unpaid for.
const maxCount = 1024

func (b *builder) basicBlock(block *link.Block) {
	code, a := b.program.Code, b.current
	for at := int(block.Start); at <= int(block.Last); at = code[at].Next(at) {
		if b.counted == maxCount {
			b.count()
		}
		b.counted++
		b.Pos.Index = int32(at)
		b.instruction(&code[at])
	}
	switch ins := &code[block.Last]; {
	case ins.Op == isa.Exit:
		b.jump(&a.exit)
	case ins.Op == isa.Jump:
		b.jump(&a.joins[block.Next[0]])
	case ins.Op == isa.MayGoto:
		left := b.Get(ir.MayGotoLeftWord)
		b.unlikely(isa.JumpEq, left, b.Const(0), func() { b.jump(&a.joins[block.Next[0]]) })
		b.Put(ir.MayGotoLeftWord, b.EmitConst(ir.Sub, 64, left, 1))
		b.jump(&a.joins[block.Next[1]])
	case ins.Op.IsCondition():
		b.branch(ins.Op, ins.Width, b.register(ins.Dst), b.operand(ins))
		b.arrive(&a.joins[block.Next[0]])
		b.arrive(&a.joins[block.Next[1]])
	default:
		b.jump(&a.joins[block.Next[1]])
	}
}

// instruction translates what ins does, apart from where it goes next.
func (b *builder) instruction(ins *link.Instruction) {
	switch op := ins.Op; {
	case op.IsALU(), op == isa.LoadImm64:
		b.registers[ins.Dst] = b.arithmetic(ins)
	case op == isa.Load:
		b.registers[ins.Dst] = b.load(ins)
	case op == isa.LoadSX:
		b.registers[ins.Dst] = b.EmitAux(ir.SignExtend, 64, uint64(ins.Width), b.load(ins))
	case op == isa.Store:
		b.store(ins)
	case op == isa.LoadPacket:
		b.loadPacket(ins)
	case op.IsAtomic():
		b.atomic(ins)
	case op == isa.CallLocal:
		b.callLocal(b.program.Functions[int(ins.Target)])
	case op == isa.CallHelper:
		b.callHelper(ins.Imm)
	case op == isa.CallRegister:
		b.callRegister(b.register(ins.Src))
	}
}

func (b *builder) register(r isa.Register) *ir.Value {
	if r == isa.R10 {
		return b.current.framePointer
	}
	return b.registers[r]
}

func (b *builder) operand(ins *link.Instruction) *ir.Value {
	if ins.HasSrc {
		return b.register(ins.Src)
	}
	return b.Const(ins.Imm)
}

func (b *builder) arithmetic(ins *link.Instruction) *ir.Value {
	switch dst := b.register(ins.Dst); ins.Op {
	case isa.Mov, isa.LoadImm64:
		return b.Truncate(b.operand(ins), ins.Width)
	case isa.MovSX:
		return b.EmitAux(ir.SignExtend, ins.Width, uint64(ins.Offset), b.operand(ins))
	case isa.ByteSwap:
		return b.Emit(ir.Swap, ins.Width, dst)
	case isa.Neg:
		return b.Emit(ir.Neg, ins.Width, dst)
	default:
		return b.Emit(ir.FromBPF(ins.Op), ins.Width, dst, b.operand(ins))
	}
}
