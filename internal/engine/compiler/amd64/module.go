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
	*native.Module
	suspend native.Label
	flags   flags
}

// Assemble implements native.Backend.
func (b Backend) Assemble(plan *native.Plan) *native.Image {
	e := &emitter{Backend: b}
	e.Module = native.NewModule(plan, e)
	return e.Module.Assemble()
}

func (e *emitter) control(field int) operand { return at(stateReg, e.Plan.Control+field) }

func word(w ir.Word) operand { return at(stateReg, int(w)) }

func (e *emitter) Routines() (restore, invoke native.Label) {
	saved := func(r reg) operand { return e.control(native.ControlSaved + 8*int(r)) }
	e.suspend = e.Here()
	for r := range allocatable.All {
		e.op(opStore, 64, r, saved(r))
	}
	e.op(opPop, 32, 0, word(ir.SiteWord))
	e.Leave(sandbox.Finished)

	restore = e.Here()
	for r := range allocatable.All {
		e.mov(64, r, saved(r))
	}
	e.op(opIndirect, 32, extJmp, e.control(native.ControlTarget))

	invoke = e.Here()
	e.findFrame()
	e.op(opIndirect, 32, extCall, e.control(native.ControlTarget))
	e.Leave(sandbox.Finished)
	return restore, invoke
}

func (e *emitter) Start(setup native.Setup) {
	const zero, limit = rcx, rax
	if setup.Fuel {
		e.storeImm(64, word(ir.FuelWord), uint64(setup.FirstFuel))
	}
	if setup.MayGoto {
		e.storeImm(64, word(ir.MayGotoLeftWord), sandbox.MayGotoAllowance)
	}
	if setup.Widths != 0 {
		e.movImm(zero, 0)
	}
	for width := range setup.Limits {
		e.mov(64, limit, word(ir.LimitWord(sandbox.InputSlot, 8)))
		e.opImm(opSub, 32, direct(limit), int32(width.Bytes()-1))
		e.op(opCmov+opcode(below), 32, limit, direct(zero))
		e.op(opStore, 64, limit, word(ir.LimitWord(sandbox.InputSlot, width)))
	}
}

func (e *emitter) RequireInput(least uint64, otherwise native.Label) {
	e.opImm(opCmp, 64, word(ir.LimitWord(sandbox.InputSlot, 8)), int32(least))
	e.jumpIf(below, otherwise)
}

func (e *emitter) Prologue() {
	e.op(opPop, 32, 0, at(frameReg, 0)) // the return address cannot stay on Go's stack
}

func (e *emitter) Branch(inst *regalloc.Inst, when bool, to native.Label) {
	cond := e.compare(inst, inst.Value.Width)
	if !when {
		cond = cond.not()
	}
	e.jumpIf(cond, to)
}

func (e *emitter) TailJump(inst *regalloc.Inst) {
	e.mov(64, stateReg, e.arg(inst, 1))
	e.op(opIndirect, 32, extJmp, e.arg(inst, 0))
}

func (e *emitter) Suspend(site int) {
	e.bytes(bytePushImm)
	e.imm(uint64(site), 32)
	e.Jump(e.suspend)
}

// findFrame points frameReg to the frame for the current depth, as a caller does for its callee.
func (e *emitter) findFrame() {
	e.op(opImulImm, 32, frameReg, word(ir.DepthWord))
	e.imm(uint64(e.Plan.FrameSize), 32)
	e.op(opLea, 64, frameReg, indexed(stateReg, frameReg, 0, e.Plan.Frames))
}

func (e *emitter) slot(slot int) operand {
	if e.Func.Root {
		return at(stateReg, e.Plan.RootSlots+8*slot)
	}
	return at(frameReg, 8+8*slot)
}

func (e *emitter) Leave(site int) {
	if site != sandbox.Finished {
		e.storeImm(64, word(ir.SiteWord), uint64(site))
	}
	e.mov(64, rbp, word(ir.KeptWord))
	e.bytes(byteRet)
}

func (e *emitter) suspendIf(cond condition, inst *regalloc.Inst) { e.SuspendOn(branch(cond, 0), inst) }

func (e *emitter) Arrive() { e.flags = flags{} }

func (e *emitter) Resume() {
	if !e.Func.Root {
		e.findFrame()
	}
}

func (e *emitter) Call(callee native.Label, deeper, site int) {
	e.mov(64, rax, word(ir.DepthWord))
	e.opImm(opAdd, 64, direct(rax), int32(deeper))
	e.op(opStore, 64, rax, word(ir.DepthWord))
	e.storeImm(32, indexed(stateReg, rax, 2, e.Plan.Control+native.ControlCalls), uint64(site))
	step := deeper * e.Plan.FrameSize
	if e.Func.Root {
		e.op(opLea, 64, frameReg, at(stateReg, e.Plan.Frames+step))
	} else {
		e.opImm(opAdd, 64, direct(frameReg), int32(step))
	}
	e.call(callee)
	if e.opImm(opSub, 64, word(ir.DepthWord), int32(deeper)); !e.Func.Root {
		e.opImm(opSub, 64, direct(frameReg), int32(step))
	}
}

func (e *emitter) Return() {
	e.op(opIndirect, 32, extPush, at(frameReg, 0))
	e.bytes(byteRet)
}
