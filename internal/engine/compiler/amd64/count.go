package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// expandOnesCount adds up bits in ever wider fields, for a processor without POPCNT.
func expandOnesCount(c *ir.Cursor, v *ir.Value) {
	w, x := v.Width, v.Args[0]
	everyByte := func(op ir.Op, x *ir.Value, b uint64) *ir.Value { return c.EmitConst(op, w, x, ir.Mask(w)/0xff*b) }
	x = c.Emit(ir.Sub, w, x, everyByte(ir.And, c.EmitConst(ir.Shr, w, x, 1), 0x55))
	x = c.Emit(ir.Add, w, everyByte(ir.And, x, 0x33), everyByte(ir.And, c.EmitConst(ir.Shr, w, x, 2), 0x33))
	x = everyByte(ir.And, c.Emit(ir.Add, w, x, c.EmitConst(ir.Shr, w, x, 4)), 0x0f)
	v.Become(ir.Shr, w, everyByte(ir.Mul, x, 0x01), c.Const(uint64(w-8)))
}

func (e *emitter) countZeros(inst *regalloc.Inst) {
	v, dst := inst.Value, inst.Result
	count, scan, flip := opTzcnt, opBsf, uint64(0)
	if v.Op == ir.LeadingZeros {
		count, scan, flip = opLzcnt, opBsr, uint64(v.Width-1)
	}
	if e.ZeroCounts {
		e.op(count, v.Width, dst, e.arg(inst, 0))
		return
	}
	// A scan gives the number of the bit, and for 0 only a flag.
	e.movImm(inst.Temp, uint64(v.Width)^flip)
	e.op(scan, v.Width, dst, e.arg(inst, 0))
	if e.op(opCmov+opcode(equal), 32, dst, direct(inst.Temp)); flip != 0 {
		e.opImm(opXor, 32, direct(dst), int32(flip))
	}
}
