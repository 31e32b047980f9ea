package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

var arithmeticOps = [...]opcode{ir.Add: opAdd, ir.Sub: opSub, ir.Mul: opImul, ir.And: opAnd, ir.Or: opOr, ir.Xor: opXor}

// withSecond emits "op r, x", where x is the second argument.
func (e *emitter) withSecond(op opcode, width isa.Width, r reg, inst *regalloc.Inst) {
	if c, ok := immediate(inst, 1); ok {
		e.opImm(op, width, direct(r), int32(c))
	} else {
		e.op(op, width, r, e.arg(inst, 1))
	}
}

func (e *emitter) arithmetic(inst *regalloc.Inst) {
	v, dst, a := inst.Value, inst.Result, e.arg(inst, 0)
	if c, ok := immediate(inst, 1); ok {
		e.arithmeticImm(v, dst, a, c)
		return
	}
	b := e.arg(inst, 1)
	if v.Op != ir.Sub && !a.is(dst) && (b.is(dst) || b.isMemory && v.Op == ir.Add) {
		a, b = b, a
	}
	if v.Op == ir.Add && !a.is(dst) && !a.isMemory && !b.isMemory {
		e.op(opLea, v.Width, dst, indexed(a.base, b.base, 0, 0))
		return
	}
	e.mov(v.Width, dst, a)
	if e.op(arithmeticOps[v.Op], v.Width, dst, b); v.Op != ir.Mul {
		e.flags.result = v
	}
}

func (e *emitter) arithmeticImm(v *ir.Value, dst reg, a operand, c uint64) {
	op, width := v.Op, v.Width
	if op == ir.And && c <= ir.Mask(32) {
		width = 32
	}
	switch c &= ir.Mask(width); {
	case op == ir.And && c == ir.Mask(8):
		e.op(opMovzx8, 32, dst, a)
	case op == ir.And && c == ir.Mask(16):
		e.op(opMovzx16, 32, dst, a)
	case op == ir.And && c == ir.Mask(32):
		e.op(opMov, 32, dst, a)
	case op == ir.Mul:
		e.op(opImulImm, width, dst, a)
		e.imm(c, 32)
	case op == ir.Add && !a.isMemory && !a.is(dst):
		e.op(opLea, width, dst, at(a.base, int(int32(c))))
	case op == ir.Xor && c == ir.Mask(width):
		e.mov(width, dst, a)
		e.op(opUnary, width, extNot, direct(dst))
	default:
		e.mov(width, dst, a)
		e.opImm(arithmeticOps[op], width, direct(dst), int32(c))
		e.flags.result = v
	}
}

// divide steps around the two cases on which the processor would trap.
func (e *emitter) divide(inst *regalloc.Inst) {
	v, divisor := inst.Value, e.arg(inst, 1)
	width, remainder, done := v.Width, v.Op == ir.Mod || v.Op == ir.SMod, e.NewLabel()
	e.op(opMov, width, rax, e.arg(inst, 0))
	e.movImm(rdx, 0)
	unless := func(divisorIs int32, special func()) {
		ordinary := e.NewLabel()
		e.opImm(opCmp, width, divisor, divisorIs)
		e.JumpIf(uint32(notEqual), ordinary)
		special()
		e.Jump(done)
		e.Bind(ordinary)
	}
	// The quotient is 0 and the remainder is the dividend.
	unless(0, func() { e.op(opXchg, 64, rax, direct(rdx)) })
	if v.Op == ir.Div || v.Op == ir.Mod {
		e.op(opUnary, width, extDiv, divisor)
	} else {
		unless(-1, func() {
			if !remainder {
				e.op(opUnary, width, extNeg, direct(rax))
			}
		})
		e.short(width, 0, 0x99) // sign-extends rax into rdx
		e.op(opUnary, width, extIdiv, divisor)
	}
	e.Bind(done)
}

func (e *emitter) multiplyHigh(inst *regalloc.Inst) {
	e.move(regalloc.Loc(rax), inst.Args[1], floatingArg(inst, 1))
	ext := extMul
	if inst.Value.Op == ir.SMulHigh {
		ext = extImul
	}
	e.op(opUnary, 64, ext, e.arg(inst, 0))
}

// floatingArg returns an argument if it is inline, or else nil, as move expects.
func floatingArg(inst *regalloc.Inst, i int) *ir.Value {
	if inst.Args[i] == regalloc.Inline {
		return inst.Value.Args[i]
	}
	return nil
}

var shifts = [...]struct {
	ext reg
	vex vexOpcode
}{ir.Shl: {extShl, vexShlx}, ir.Shr: {extShr, vexShrx}, ir.Sar: {extSar, vexSarx}}

// shift relies on the processor masking the count as BPF does. A 32-bit shift
// clears the high half even when the count is 0.
func (e *emitter) shift(inst *regalloc.Inst) {
	v, dst, a := inst.Value, inst.Result, e.arg(inst, 0)
	by, isConst := immediate(inst, 1)
	switch by &= uint64(v.Width - 1); {
	case isConst && by == 0:
		e.op(opMov, v.Width, dst, a)
	case isConst && v.Op == ir.Shl && by == 1:
		e.op(opLea, v.Width, dst, indexed(a.base, a.base, 0, 0))
	case isConst && v.Op == ir.Shl && by <= 3 && !a.is(dst):
		e.op(opLea, v.Width, dst, indexed(noReg, a.base, uint8(by), 0))
	case isConst:
		e.mov(v.Width, dst, a)
		e.shiftImm(shifts[v.Op].ext, v.Width, dst, by)
	case e.BMI2:
		e.vex(shifts[v.Op].vex, v.Width, dst, e.arg(inst, 1).base, a)
	default:
		e.mov(32, rcx, e.arg(inst, 1))
		e.op(opMov, v.Width, dst, a)
		e.op(opShiftCL, v.Width, shifts[v.Op].ext, direct(dst))
	}
}

func (e *emitter) rotate(inst *regalloc.Inst) {
	v, dst, a := inst.Value, inst.Result, e.arg(inst, 0)
	if e.BMI2 && !a.is(dst) {
		e.vex(vexRorx, v.Width, dst, 0, a)
		e.imm(uint64(v.Width)-v.Aux, 8)
		return
	}
	e.mov(v.Width, dst, a)
	e.shiftImm(extRol, v.Width, dst, v.Aux)
}

func (e *emitter) swap(inst *regalloc.Inst) {
	v, dst := inst.Value, inst.Result
	width := max(v.Width, 32)
	e.mov(width, dst, e.arg(inst, 0))
	if e.bswap(width, dst); v.Width == 16 {
		e.shiftImm(extShr, 32, dst, 16)
	}
}
