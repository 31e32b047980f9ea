package arm64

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
}

// Assemble implements native.Backend.
func (b Backend) Assemble(plan *native.Plan) *native.Image {
	e := &emitter{Backend: b}
	e.Module = native.NewModule(plan, e)
	return e.Module.Assemble()
}

// carrierReg takes a site to the suspend routine, and keeps linkReg during a call. Far jumps leave it alone.
const carrierReg = addressScratch

// word loads or stores a word of State.
func (e *emitter) word(op opcode, r reg, w ir.Word) { e.access(op, 64, r, stateReg, int64(w)) }

func (e *emitter) setWord(w ir.Word, value uint64) {
	e.movImm(scratch, value)
	e.word(opStore, scratch, w)
}

func (e *emitter) Routines() (restore, invoke native.Label) {
	findControl := func() { e.arithmeticImm(opAdd, 64, scratch, stateReg, int64(e.Plan.Control)) }
	eachSaved := func(op opcode) {
		for r := range allocatable.All {
			e.access(op, 64, r, scratch, int64(native.ControlSaved+8*int(r)))
		}
	}
	loadTarget := func() { e.access(opLoad, 64, scratch, scratch, int64(native.ControlTarget)) }

	e.suspend = e.Here()
	findControl()
	eachSaved(opStore)
	e.word(opStore, carrierReg, ir.SiteWord)
	e.jumpTo(opRet, linkReg)

	restore = e.Here()
	findControl()
	eachSaved(opLoad)
	loadTarget()
	e.jumpTo(opBr, scratch)

	invoke = e.Here()
	e.findFrame()
	findControl()
	loadTarget()
	e.mov(64, carrierReg, linkReg)
	e.jumpTo(opBlr, scratch)
	e.Leave(sandbox.Finished)
	return restore, invoke
}

func (e *emitter) Start(setup native.Setup) {
	const limit reg = 0
	if setup.Fuel {
		e.setWord(ir.FuelWord, uint64(setup.FirstFuel))
	}
	if setup.MayGoto {
		e.setWord(ir.MayGotoLeftWord, sandbox.MayGotoAllowance)
	}
	for width := range setup.Limits {
		e.word(opLoad, limit, ir.LimitWord(sandbox.InputSlot, 8))
		e.arithmeticImm(opSubs, 64, limit, limit, int64(width.Bytes()-1))
		e.op(opCsel.on(lo), 64, limit, zr, limit)
		e.word(opStore, limit, ir.LimitWord(sandbox.InputSlot, width))
	}
}

func (e *emitter) RequireInput(least uint64, otherwise native.Label) {
	const length reg = 0
	e.word(opLoad, length, ir.LimitWord(sandbox.InputSlot, 8))
	e.arithmeticImm(opSubs, 64, zr, length, int64(least))
	e.AddFixup(ifFlags(lo).fixup(otherwise))
}

// Prologue puts the return address in the frame, and the way back to Go in its place.
func (e *emitter) Prologue() {
	e.access(opStore, 64, linkReg, frameReg, 0)
	e.mov(64, linkReg, carrierReg)
}

func (e *emitter) Branch(inst *regalloc.Inst, when bool, to native.Label) {
	e.AddFixup(e.test(inst).is(when).fixup(to))
}

func (e *emitter) TailJump(inst *regalloc.Inst) {
	e.mov(64, stateReg, arg(inst, 1))
	e.jumpTo(opBr, arg(inst, 0))
}

func (e *emitter) Suspend(site int) {
	e.movImm(carrierReg, uint64(site))
	e.Jump(e.suspend)
}

// findFrame points frameReg to the frame for the current depth, as a caller does for its callee.
func (e *emitter) findFrame() {
	e.word(opLoad, frameReg, ir.DepthWord)
	e.movImm(scratch, uint64(e.Plan.FrameSize))
	e.op(opMadd.onto(stateReg), 64, frameReg, frameReg, scratch)
	e.arithmeticImm(opAdd, 64, frameReg, frameReg, int64(e.Plan.Frames))
}

// slot loads or stores a spill slot.
func (e *emitter) slot(op opcode, r reg, slot int) {
	if e.Func.Root {
		e.access(op, 64, r, stateReg, int64(e.Plan.RootSlots+8*slot))
	} else {
		e.access(op, 64, r, frameReg, int64(8+8*slot))
	}
}

func (e *emitter) Leave(site int) {
	if site != sandbox.Finished {
		e.setWord(ir.SiteWord, uint64(site))
	}
	e.jumpTo(opRet, linkReg)
}

func (e *emitter) suspendIf(t test, inst *regalloc.Inst) { e.SuspendOn(t.fixup(0), inst) }

func (*emitter) Arrive() {}

func (e *emitter) Resume() {
	if !e.Func.Root {
		e.findFrame()
	}
}

func (e *emitter) Call(callee native.Label, deeper, site int) {
	const depth, number reg = 0, 1 // no value is in a register across a call
	descend := func(by int) {
		e.word(opLoad, depth, ir.DepthWord)
		e.arithmeticImm(opAdd, 64, depth, depth, int64(by))
		e.word(opStore, depth, ir.DepthWord)
	}
	descend(deeper)
	e.op(opAdd.with(shifted(lsl, 2)), 64, depth, stateReg, depth)
	e.movImm(number, uint64(site))
	e.access(opStore, 32, number, depth, int64(e.Plan.Control+native.ControlCalls))
	step := int64(deeper * e.Plan.FrameSize)
	if e.Func.Root {
		e.arithmeticImm(opAdd, 64, frameReg, stateReg, int64(e.Plan.Frames)+step)
	} else {
		e.arithmeticImm(opAdd, 64, frameReg, frameReg, step)
	}
	e.mov(64, carrierReg, linkReg)
	e.call(callee)
	if descend(-deeper); !e.Func.Root {
		e.arithmeticImm(opSub, 64, frameReg, frameReg, step)
	}
}

func (e *emitter) Return() {
	e.access(opLoad, 64, scratch, frameReg, 0)
	e.jumpTo(opRet, scratch)
}
