package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// By size in bytes.
var (
	signExtensions = [...]opcode{1: opMovsx8, 2: opMovsx16, 4: opMovsx32}
	zeroExtensions = [...]opcode{1: opMovzx8, 2: opMovzx16, 4: opMov, 8: opMov}
)

// address returns the memory operand that the first two arguments make.
func (e *emitter) address(inst *regalloc.Inst) operand {
	address := indexed(noReg, noReg, inst.Value.Scale, int(int32(inst.Value.Aux)))
	if _, absent := immediate(inst, 0); !absent {
		address.base = e.arg(inst, 0).base
	}
	if _, absent := immediate(inst, 1); !absent {
		address.index = e.arg(inst, 1).base
	}
	return address
}

func (e *emitter) load(v *ir.Value, dst reg, from operand) {
	switch {
	case v.Flags&ir.Swapped != 0:
		e.op(opLoadBE, v.Width, dst, from)
	case v.Flags&ir.Signed != 0:
		e.op(signExtensions[v.Width.Bytes()], 64, dst, from)
	default:
		e.op(zeroExtensions[v.Width.Bytes()], max(v.Width, 32), dst, from)
	}
}

func (e *emitter) store(inst *regalloc.Inst) {
	v, to := inst.Value, e.address(inst)
	switch c, isConst := immediate(inst, 2); {
	case isConst:
		e.storeImm(v.Width, to, c)
	case v.Flags&ir.Swapped != 0:
		e.op(opStoreBE, v.Width, e.arg(inst, 2).base, to)
	default:
		e.sized(opStore, v.Width, e.arg(inst, 2).base, to)
	}
}

func (e *emitter) update(inst *regalloc.Inst) {
	v := inst.Value
	op := arithmeticOps[ir.FromBPF(v.Cond)]
	if c, isConst := immediate(inst, 2); isConst {
		e.opImm(op, v.Width, e.address(inst), int32(c))
	} else {
		e.op(op-2, v.Width, e.arg(inst, 2).base, e.address(inst))
	}
}

// clear zeroes size bytes. Its wide stores only read the upper half of a vector
// register, so they leave no state that would slow Go's SSE code.
func (e *emitter) clear(base reg, size int) {
	offset := 0
	if e.AVX {
		e.vex(vexXorps, 32, passingXMM, passingXMM, direct(passingXMM))
		for ; offset+32 <= size; offset += 32 {
			e.vex(vexStoreYMM, 32, passingXMM, 0, at(base, offset))
		}
	} else {
		e.op(opXorps, 32, passingXMM, direct(passingXMM))
	}
	for ; offset < size; offset += 16 {
		e.op(opStoreXMM, 32, passingXMM, at(base, offset))
	}
}

var atomicOps = map[isa.Op]opcode{
	isa.AtomicAdd: opAdd, isa.AtomicOr: opOr, isa.AtomicAnd: opAnd, isa.AtomicXor: opXor,
	isa.AtomicFetchOr: opOr, isa.AtomicFetchAnd: opAnd, isa.AtomicFetchXor: opXor,
}

func (e *emitter) atomic(inst *regalloc.Inst) {
	v, dst, x := inst.Value, inst.Result, e.arg(inst, 1)
	width, memory := v.Width, at(e.arg(inst, 0).base, 0)
	locked := func(op opcode, r reg) {
		e.bytes(prefixLock)
		e.op(op, width, r, memory)
	}
	switch v.Cond {
	case isa.AtomicAdd, isa.AtomicOr, isa.AtomicAnd, isa.AtomicXor:
		locked(atomicOps[v.Cond]-2, x.base)
	case isa.AtomicFetchAdd:
		e.mov(width, dst, x)
		locked(opXadd, dst)
	case isa.AtomicXchg:
		e.mov(width, dst, x)
		e.op(opXchg, width, dst, memory)
	case isa.AtomicCmpXchg:
		e.move(regalloc.Loc(rax), inst.Args[2], floatingArg(inst, 2))
		locked(opCmpXchg, x.base)
		e.op(opMov, width, rax, direct(rax)) // a success leaves the high half as it was
	default:
		e.op(opMov, width, rax, memory)
		retry := e.Here()
		e.mov(width, inst.Temp, direct(rax))
		e.op(atomicOps[v.Cond], width, inst.Temp, x)
		locked(opCmpXchg, inst.Temp)
		e.JumpIf(uint32(notEqual), retry)
	}
}
