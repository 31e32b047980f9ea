package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// flags says what the processor's flags hold, so that a comparison need not be repeated.
type flags struct {
	// compared is a Select whose comparison they hold, and result a value that they tell from zero.
	compared, result *ir.Value
}

func (e *emitter) Instruction(inst *regalloc.Inst) {
	if inst.IsMove {
		if e.move(inst.Args[0], inst.Args[1], inst.Value); inst.Value != nil {
			e.flags = flags{}
		}
		return
	}
	if inst.Value.Op != ir.Select {
		e.flags = flags{}
	}
	v, dst := inst.Value, inst.Result
	switch v.Op {
	case ir.Materialize:
		e.move(regalloc.Loc(dst), regalloc.Inline, v.Args[0])
	case ir.Add, ir.Sub, ir.Mul, ir.And, ir.Or, ir.Xor:
		e.arithmetic(inst)
	case ir.Div, ir.SDiv, ir.Mod, ir.SMod:
		e.divide(inst)
	case ir.Shl, ir.Shr, ir.Sar:
		e.shift(inst)
	case ir.Neg:
		e.mov(v.Width, dst, e.arg(inst, 0))
		e.op(opUnary, v.Width, extNeg, direct(dst))
	case ir.MulHigh, ir.SMulHigh:
		e.multiplyHigh(inst)
	case ir.MulFold:
		e.multiplyHigh(inst)
		e.op(opXor, 64, rdx, direct(rax))
	case ir.Rotate:
		e.rotate(inst)
	case ir.Swap:
		e.swap(inst)
	case ir.OnesCount:
		e.op(opPopcnt, v.Width, dst, e.arg(inst, 0))
	case ir.LeadingZeros, ir.TrailingZeros:
		e.countZeros(inst)
	case ir.SignExtend:
		e.op(signExtensions[isa.Width(v.Aux).Bytes()], v.Width, dst, e.arg(inst, 0))
	case ir.Select:
		e.choose(inst)
	case ir.Predict:
		e.predict(dst, e.arg(inst, 0).base)
	case ir.Address:
		e.op(opLea, v.Width, dst, e.address(inst))
	case ir.Load, ir.LoadStable:
		e.load(v, dst, e.address(inst))
	case ir.Store:
		e.store(inst)
	case ir.WithLoad:
		e.mov(v.Width, dst, e.arg(inst, 2))
		e.op(arithmeticOps[ir.FromBPF(v.Cond)], v.Width, dst, e.address(inst))
	case ir.Update:
		e.update(inst)
	case ir.Clear:
		e.clear(e.arg(inst, 0).base, int(v.Aux))
	case ir.Move:
		for offset := 0; offset < int(v.Aux); offset += 16 {
			e.op(opLoadXMM, 32, passingXMM, at(e.arg(inst, 1).base, offset))
			e.op(opStoreXMM, 32, passingXMM, at(e.arg(inst, 0).base, offset))
		}
	case ir.Atomic:
		e.atomic(inst)
	case ir.Guard:
		e.SuspendIf(uint32(e.compare(inst, 64).not()), inst)
	case ir.Speculate:
		e.mov(64, dst, e.arg(inst, 0))
		e.withSecond(opCmp, 64, dst, inst)
		e.SuspendIf(uint32(aboveOrEqual), inst)
	case ir.SpendFuel:
		e.mov(64, dst, e.arg(inst, 0))
		e.opImm(opSub, 64, direct(dst), int32(v.Aux))
		e.SuspendIf(uint32(less), inst)
	default:
		panic("amd64: cannot emit " + v.Long())
	}
}

func (e *emitter) predict(dst, x reg) {
	e.Predict(func(last ir.Word) uint32 {
		e.mov(64, dst, word(last))
		e.op(opCmp, 64, dst, direct(x))
		return uint32(notEqual)
	}, func(last ir.Word) { e.op(opStore, 64, x, word(last)) })
}

// place returns loc as an operand. If it is Inline, that is floating, which is not a constant.
func (e *emitter) place(loc regalloc.Loc, floating *ir.Value) operand {
	if r, ok := loc.Reg(); ok {
		return direct(r)
	}
	if slot, ok := loc.Slot(); ok {
		return memoryAt(e.Slot(slot))
	}
	if floating.Op == ir.State {
		return direct(stateReg)
	}
	return word(ir.Word(floating.Aux))
}

func (e *emitter) arg(inst *regalloc.Inst, i int) operand {
	return e.place(inst.Args[i], inst.Value.Args[i])
}

// immediate returns an argument that is an inline constant.
func immediate(inst *regalloc.Inst, i int) (uint64, bool) {
	c, ok := inst.Value.Args[i].Const()
	return c, ok && inst.Args[i] == regalloc.Inline
}

// Vector registers that hold a word in passing. Go expects nothing of them.
const (
	passingXMM reg = 0
	scratchXMM reg = 1
)

func (e *emitter) move(to, from regalloc.Loc, floating *ir.Value) {
	if to == regalloc.Scratch {
		e.op(opToXMM, 64, scratchXMM, e.place(from, nil))
		return
	}
	dst := e.place(to, nil)
	switch {
	case from == regalloc.Scratch:
		e.op(opFromXMM, 64, scratchXMM, dst)
	case floating != nil && floating.Op == ir.Const:
		e.moveConst(dst, floating.Aux)
	case !dst.isMemory:
		e.mov(64, dst.base, e.place(from, floating))
	case !e.place(from, floating).isMemory:
		e.op(opStore, 64, e.place(from, floating).base, dst)
	default:
		e.op(opToXMM, 64, passingXMM, e.place(from, floating))
		e.op(opFromXMM, 64, passingXMM, dst)
	}
}

func (e *emitter) moveConst(to operand, c uint64) {
	if !to.isMemory {
		e.movImm(to.base, c)
		return
	}
	if e.storeImm(64, to, c); !ir.FitsInt32(c) {
		to.disp += 4
		e.storeImm(32, to, c>>32)
	}
}

// compare sets the flags from the first two arguments, and returns the condition to test.
func (e *emitter) compare(inst *regalloc.Inst, width isa.Width) condition {
	v, a := inst.Value, e.arg(inst, 0)
	c, isConst := immediate(inst, 1)
	same, zero, reusable := e.flags.compared, e.flags.result, v.Op == ir.Select
	switch {
	case same != nil && same.Width == width && same.Args[0] == v.Args[0] && same.Args[1] == v.Args[1] &&
		(same.Cond == isa.JumpSet) == (v.Cond == isa.JumpSet):
	case zero == v.Args[0] && zero.Width == width && v.Args[1].Is(0) && (v.Cond == isa.JumpEq || v.Cond == isa.JumpNe):
		reusable = false // its carry and overflow are the arithmetic's
	case isConst && v.Cond == isa.JumpSet:
		e.op(opUnary, width, extTest, a)
		e.imm(c, 32)
	case isConst && c == 0 && !a.isMemory:
		e.op(opTest, width, a.base, a)
	case isConst:
		e.opImm(opCmp, width, a, int32(c))
	case v.Cond == isa.JumpSet && a.isMemory:
		e.op(opTest, width, e.arg(inst, 1).base, a)
	case v.Cond == isa.JumpSet:
		e.op(opTest, width, a.base, e.arg(inst, 1))
	case a.isMemory:
		e.op(opCmp-2, width, e.arg(inst, 1).base, a)
	default:
		e.op(opCmp, width, a.base, e.arg(inst, 1))
	}
	switch {
	case reusable:
		e.flags = flags{compared: v}
	case v.Op != ir.Select:
		e.flags = flags{}
	}
	if v.Flags&ir.Inverted != 0 {
		return conditions[v.Cond].not()
	}
	return conditions[v.Cond]
}

func (e *emitter) choose(inst *regalloc.Inst) {
	v, dst := inst.Value, inst.Result
	cond := e.compare(inst, v.Width)
	if inst.Args[2] == regalloc.Inline {
		if v.Args[2].Is(0) {
			cond = cond.not()
		}
		e.op(opSetcc+opcode(cond), 32, 0, direct(dst))
		e.op(opMovzx8, 32, dst, direct(dst))
		return
	}
	x, y := e.arg(inst, 2), e.arg(inst, 3)
	if x.is(dst) {
		x, y, cond = y, x, cond.not()
	}
	e.mov(64, dst, y)
	e.op(opCmov+opcode(cond), 64, dst, x)
}
