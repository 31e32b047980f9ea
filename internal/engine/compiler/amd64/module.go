package amd64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// An emitter is the native.Target for one module.
type emitter struct {
	Backend
	assembler
	native.Module
	flags flags
}

// Assemble implements native.Backend.
func (b Backend) Assemble(plan *native.Plan) *native.Image {
	e := &emitter{Backend: b}
	return e.Module.Assemble(plan, e)
}

func (e *emitter) control(field int) operand { return at(stateReg, e.Plan.Control+field) }

func word(w ir.Word) operand { return at(stateReg, int(w)) }

func (e *emitter) eachSaved(op opcode) {
	for r := range allocatable.All {
		e.op(op, 64, r, e.control(native.ControlSaved+8*int(r)))
	}
}

func (e *emitter) PassSite(site int) {
	e.bytes(bytePushImm)
	e.imm(uint64(site), 32)
}

func (e *emitter) Suspend() {
	e.eachSaved(opStore)
	e.op(opPop, 32, 0, word(ir.SiteWord))
}

func (e *emitter) Restore() {
	e.eachSaved(opMov)
	e.op(opIndirect, 32, extJmp, e.control(native.ControlTarget))
}

func (e *emitter) Invoke() { e.op(opIndirect, 32, extCall, e.control(native.ControlTarget)) }

func (e *emitter) SetWord(w ir.Word, value uint64) { e.storeImm(64, word(w), value) }

func (e *emitter) SetLimits(setup native.Setup) {
	const zero, limit = rcx, rax
	if setup.Widths != 0 {
		e.movImm(zero, 0)
	}
	for width := range setup.Limits {
		e.mov(64, limit, word(ir.LengthWord))
		e.opImm(opSub, 32, direct(limit), int32(width.Bytes()-1))
		e.op(opCmov+opcode(below), 32, limit, direct(zero))
		e.op(opStore, 64, limit, word(ir.LimitWord(sandbox.InputSlot, width)))
	}
}

func (e *emitter) RequireInput(least uint64, otherwise native.Label) {
	e.opImm(opCmp, 64, word(ir.LengthWord), int32(least))
	e.JumpIf(uint32(below), otherwise)
}

func (e *emitter) Prologue() {
	e.op(opPop, 32, 0, at(frameReg, 0)) // the return address cannot stay on Go's stack
}

func (e *emitter) Test(inst *regalloc.Inst, when bool) uint32 {
	cond := e.compare(inst, inst.Value.Width)
	if !when {
		cond = cond.not()
	}
	return uint32(cond)
}

func (e *emitter) Switch(inst *regalloc.Inst, table native.Label) {
	e.LoadAddress(inst.Temp, table)
	e.op(opAdd, 64, inst.Temp, indexed(inst.Temp, e.arg(inst, 0).base, 3, 0))
	e.op(opIndirect, 32, extJmp, direct(inst.Temp))
}

func (e *emitter) TailJump(inst *regalloc.Inst) {
	e.mov(64, stateReg, e.arg(inst, 1))
	e.op(opIndirect, 32, extJmp, e.arg(inst, 0))
}

func (e *emitter) FindFrame() {
	e.op(opImulImm, 32, frameReg, word(ir.DepthWord))
	e.imm(uint64(e.Plan.FrameSize), 32)
	e.op(opLea, 64, frameReg, indexed(stateReg, frameReg, 0, e.Plan.Frames))
}

func memoryAt(a native.Address) operand {
	if a.InFrame {
		return at(frameReg, a.Offset)
	}
	return at(stateReg, a.Offset)
}

func (e *emitter) Leave() {
	e.mov(64, rbp, word(ir.KeptWord))
	e.bytes(byteRet)
}

func (e *emitter) Arrive() { e.flags = flags{} }

func (e *emitter) Descend(deeper, site int, frame native.Address) {
	e.mov(64, rax, word(ir.DepthWord))
	e.opImm(opAdd, 64, direct(rax), int32(deeper))
	e.op(opStore, 64, rax, word(ir.DepthWord))
	e.storeImm(32, indexed(stateReg, rax, 2, e.Plan.Control+native.ControlCalls), uint64(site))
	e.SetFrame(frame)
}

func (e *emitter) Ascend(deeper int) { e.opImm(opSub, 64, word(ir.DepthWord), int32(deeper)) }

func (e *emitter) SetFrame(to native.Address) { e.op(opLea, 64, frameReg, memoryAt(to)) }

func (e *emitter) Return() {
	e.op(opIndirect, 32, extPush, at(frameReg, 0))
	e.bytes(byteRet)
}
