package arm64

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// opcodes holds the instruction for each operation on two registers.
var opcodes = [...]opcode{
	ir.Add: opAdd, ir.Sub: opSub, ir.And: opAnd, ir.Or: opOrr, ir.Xor: opEor,
	ir.Shl: opLslv, ir.Shr: opLsrv, ir.Sar: opAsrv,
	ir.Mul: opMadd.onto(zr), ir.MulHigh: opUmulh, ir.SMulHigh: opSmulh,
	ir.Div: opUdiv, ir.SDiv: opSdiv, ir.Mod: opUdiv, ir.SMod: opSdiv,
}

// Instruction implements native.Target. No flags are live between two.
//
// The processor masks the count of a shift, divides by zero and overflows a division just as BPF does.
func (e *emitter) Instruction(inst *regalloc.Inst) {
	if inst.IsMove {
		e.move(inst.Args[0], inst.Args[1], inst.Value)
		return
	}
	v, dst := inst.Value, inst.Result
	switch v.Op {
	case ir.Materialize:
		e.materialize(dst, v.Args[0])
	case ir.Add, ir.Sub, ir.And, ir.Or, ir.Xor, ir.Shl, ir.Shr, ir.Sar:
		if c, ok := immediate(inst); ok {
			e.withConstant(v, dst, arg(inst, 0), c)
		} else {
			e.op(opcodes[v.Op].with(modifierOf(v)), v.Width, dst, arg(inst, 0), arg(inst, 1))
		}
	case ir.Mul, ir.MulHigh, ir.SMulHigh, ir.Div, ir.SDiv:
		e.op(opcodes[v.Op], v.Width, dst, arg(inst, 0), arg(inst, 1))
	case ir.MulFold:
		e.op(opUmulh, 64, scratch, arg(inst, 0), arg(inst, 1))
		e.op(opcodes[ir.Mul], 64, dst, arg(inst, 0), arg(inst, 1))
		e.op(opEor, 64, dst, dst, scratch)
	case ir.Mod, ir.SMod:
		e.op(opcodes[v.Op], v.Width, scratch, arg(inst, 0), arg(inst, 1))
		e.op(opMsub.onto(arg(inst, 0)), v.Width, dst, scratch, arg(inst, 1))
	case ir.MulAdd:
		op := opMadd
		if v.Flags&ir.Inverted != 0 {
			op = opMsub
		}
		e.op(op.onto(arg(inst, 2)), v.Width, dst, arg(inst, 0), arg(inst, 1))
	case ir.Neg:
		e.op(opSub, v.Width, dst, zr, arg(inst, 0))
	case ir.Rotate:
		e.rotateLeft(v.Width, dst, arg(inst, 0), v.Aux)
	case ir.Swap:
		e.swap(v, dst, arg(inst, 0))
	case ir.OnesCount:
		e.countOnes(v.Width, dst, arg(inst, 0))
	case ir.LeadingZeros:
		e.op(opClz, v.Width, dst, arg(inst, 0), 0)
	case ir.TrailingZeros:
		e.op(opRbit, v.Width, dst, arg(inst, 0), 0)
		e.op(opClz, v.Width, dst, dst, 0)
	case ir.SignExtend:
		e.extract(opSbfm, v.Width, dst, arg(inst, 0), 0, v.Aux)
	case ir.Select:
		cond := e.compare(inst)
		e.op(opcode(v.Aux).on(cond), isa.Width(v.Scale), dst, arg(inst, 2), arg(inst, 3))
	case ir.Predict:
		e.predict(dst, arg(inst, 0))
	case ir.Load, ir.LoadStable, ir.Store:
		e.loadOrStore(inst)
	case ir.Clear:
		e.zero(arg(inst, 0), int(v.Aux))
	case ir.Move:
		e.copyBytes(arg(inst, 0), arg(inst, 1), int(v.Aux))
	case ir.Atomic:
		e.atomically(inst)
	case ir.Guard:
		e.SuspendIf(uint32(e.test(inst).not()), inst)
	case ir.Speculate:
		e.setFlags(inst)
		e.mov(64, dst, arg(inst, 0))
		e.SuspendIf(uint32(ifFlags(hs)), inst)
	case ir.SpendFuel:
		e.arithmeticImm(opSubs, 64, dst, arg(inst, 0), int64(v.Aux))
		e.SuspendIf(uint32(ifFlags(lt)), inst)
	default:
		panic("arm64: cannot emit " + v.Long())
	}
}

func (e *emitter) predict(dst, x reg) {
	e.Predict(func(last ir.Word) uint32 {
		e.word(opLoad, dst, last)
		e.op(opSubs, 64, zr, dst, x)
		return uint32(ifFlags(ne))
	}, func(last ir.Word) { e.word(opStore, x, last) })
}

// arg returns the register of an argument that is not an immediate.
func arg(inst *regalloc.Inst, i int) reg {
	if r, ok := inst.Args[i].Reg(); ok {
		return r
	}
	if inst.Value.Args[i].Op == ir.State {
		return stateReg
	}
	return zr
}

// immediate returns the second argument, if it is an inline constant.
func immediate(inst *regalloc.Inst) (uint64, bool) { return inst.Value.Args[1].Const() }

func (e *emitter) materialize(r reg, floating *ir.Value) {
	switch floating.Op {
	case ir.Const:
		e.movImm(r, floating.Aux)
	case ir.State:
		e.mov(64, r, stateReg)
	default:
		e.word(opLoad, r, ir.Word(floating.Aux))
	}
}

// scratchVector is regalloc.Scratch. Go expects nothing of it.
const scratchVector reg = 1

func (e *emitter) move(to, from regalloc.Loc, floating *ir.Value) {
	dst, toReg := to.Reg()
	r := scratch
	if toReg {
		r = dst
	}
	switch slot, inSlot := from.Slot(); {
	case inSlot:
		e.slot(opLoad, r, slot)
	case from == regalloc.Scratch:
		e.op(opFromVector, 64, r, scratchVector, 0)
	case from != regalloc.Inline:
		r = reg(from)
	case floating.Is(0) && !toReg:
		r = zr
	default:
		e.materialize(r, floating)
	}
	switch slot, inSlot := to.Slot(); {
	case toReg:
		e.mov(64, dst, r)
	case inSlot:
		e.slot(opStore, r, slot)
	default:
		e.op(opToVector, 64, scratchVector, r, 0)
	}
}

func (e *emitter) withConstant(v *ir.Value, dst, x reg, c uint64) {
	width, by := v.Width, c%uint64(v.Width)
	size := uint64(width) - by
	if v.Scale != 0 {
		size = uint64(v.Scale)
	}
	switch {
	case v.Op == ir.Add, v.Op == ir.Sub:
		e.arithmeticImm(opcodes[v.Op], width, dst, x, signed(c, width))
	case v.Op == ir.Shl:
		e.deposit(width, dst, x, by, size)
	case v.Op == ir.Shr:
		e.extract(opUbfm, width, dst, x, by, size)
	case v.Op == ir.Sar:
		e.extract(opSbfm, width, dst, x, by, size)
	case isComplement(v):
		e.op(opOrr.with(complemented), width, dst, zr, x)
	case v.Op == ir.And && c == ir.Mask(32):
		e.mov(32, dst, x)
	default:
		e.logicalImm(opcodes[v.Op], width, dst, x, c)
	}
}

func (e *emitter) swap(v *ir.Value, dst, x reg) {
	switch source := v.Args[0]; {
	case v.Width == 64:
		e.op(opRev64, 64, dst, x, 0)
	case v.Width == 32:
		e.op(opRev32, 32, dst, x, 0)
	case source.Op == ir.Load && source.Width == 16 && source.Flags&ir.Signed == 0:
		e.op(opRev16, 32, dst, x, 0)
	default:
		e.op(opRev32, 32, dst, x, 0)
		e.extract(opUbfm, 32, dst, dst, 16, 16)
	}
}

// setFlags compares the first two arguments.
func (e *emitter) setFlags(inst *regalloc.Inst) {
	v, x := inst.Value, arg(inst, 0)
	op, width := opSubs, comparedWidth(v)
	if v.Cond == isa.JumpSet {
		op = opAnds
	}
	switch c, isConst := immediate(inst); {
	case isConst && op == opAnds:
		e.logicalImm(op, width, zr, x, c)
	case isConst:
		e.arithmeticImm(op, width, zr, x, signed(c, width))
	case v.Op == ir.Branch:
		e.op(op.with(modifierOf(v)), width, zr, x, arg(inst, 1))
	default:
		e.op(op, width, zr, x, arg(inst, 1))
	}
}

// compare is setFlags, and returns the condition to test.
func (e *emitter) compare(inst *regalloc.Inst) condition {
	e.setFlags(inst)
	if inst.Value.Flags&ir.Inverted != 0 {
		return conditions[inst.Value.Cond] ^ 1
	}
	return conditions[inst.Value.Cond]
}

// test returns the branch for a Branch or a Guard, comparing first if it must.
func (e *emitter) test(inst *regalloc.Inst) test {
	if c, ok := immediate(inst); ok {
		v := inst.Value
		if t, ok := directTest(v.Cond, comparedWidth(v), arg(inst, 0), c); ok {
			return t.is(v.Flags&ir.Inverted == 0)
		}
	}
	return ifFlags(e.compare(inst))
}

// directTest returns the branch for a comparison that comes down to zero or to one bit.
func directTest(cond isa.Op, width isa.Width, x reg, c uint64) (test, bool) {
	type comparison struct {
		cond isa.Op
		with int64
	}
	switch (comparison{cond, signed(c, width)}) {
	case comparison{isa.JumpEq, 0}, comparison{isa.JumpLe, 0}, comparison{isa.JumpLt, 1}:
		return ifZero(width, x), true
	case comparison{isa.JumpNe, 0}, comparison{isa.JumpGt, 0}, comparison{isa.JumpGe, 1}:
		return ifZero(width, x).not(), true
	case comparison{isa.JumpSGe, 0}, comparison{isa.JumpSGt, -1}:
		return ifClear(x, int(width-1)), true
	case comparison{isa.JumpSLt, 0}, comparison{isa.JumpSLe, -1}:
		return ifClear(x, int(width-1)).not(), true
	}
	if c &= ir.Mask(width); cond == isa.JumpSet && bits.OnesCount64(c) == 1 {
		return ifClear(x, bits.TrailingZeros64(c)).not(), true
	}
	return 0, false
}
