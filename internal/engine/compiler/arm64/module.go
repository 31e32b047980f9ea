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
	native.Module
}

// Assemble implements native.Backend.
func (b Backend) Assemble(plan *native.Plan) *native.Image {
	e := &emitter{Backend: b}
	return e.Module.Assemble(plan, e)
}

// carrierReg takes a site to the suspend routine, and keeps linkReg during a call. Far jumps leave it alone.
const carrierReg = addressScratch

// word loads or stores a word of State.
func (e *emitter) word(op opcode, r reg, w ir.Word) { e.access(op, 64, r, stateReg, int64(w)) }

func (e *emitter) SetWord(w ir.Word, value uint64) {
	e.movImm(scratch, value)
	e.word(opStore, scratch, w)
}

func (e *emitter) findControl() { e.arithmeticImm(opAdd, 64, scratch, stateReg, int64(e.Plan.Control)) }

func (e *emitter) eachSaved(op opcode) {
	e.findControl()
	for r := range allocatable.All {
		e.access(op, 64, r, scratch, int64(native.ControlSaved+8*int(r)))
	}
}

func (e *emitter) PassSite(site int) { e.movImm(carrierReg, uint64(site)) }

func (e *emitter) Suspend() {
	e.eachSaved(opStore)
	e.word(opStore, carrierReg, ir.SiteWord)
}

func (e *emitter) Restore() {
	e.eachSaved(opLoad)
	e.access(opLoad, 64, scratch, scratch, int64(native.ControlTarget))
	e.jumpTo(opBr, scratch)
}

func (e *emitter) Invoke() {
	e.findControl()
	e.access(opLoad, 64, scratch, scratch, int64(native.ControlTarget))
	e.mov(64, carrierReg, linkReg)
	e.jumpTo(opBlr, scratch)
}

func (e *emitter) SetLimits(setup native.Setup) {
	const limit reg = 0
	for width := range setup.Limits {
		e.word(opLoad, limit, ir.LengthWord)
		e.arithmeticImm(opSubs, 64, limit, limit, int64(width.Bytes()-1))
		e.op(opCsel.on(lo), 64, limit, zr, limit)
		e.word(opStore, limit, ir.LimitWord(sandbox.InputSlot, width))
	}
}

func (e *emitter) RequireInput(least uint64, otherwise native.Label) {
	const length reg = 0
	e.word(opLoad, length, ir.LengthWord)
	e.arithmeticImm(opSubs, 64, zr, length, int64(least))
	e.JumpIf(uint32(ifFlags(lo)), otherwise)
}

// Prologue puts the return address in the frame, and the way back to Go in its place.
func (e *emitter) Prologue() {
	e.access(opStore, 64, linkReg, frameReg, 0)
	e.mov(64, linkReg, carrierReg)
}

func (e *emitter) Test(inst *regalloc.Inst, when bool) uint32 { return uint32(e.test(inst).is(when)) }

func (e *emitter) Switch(inst *regalloc.Inst, table native.Label) {
	e.LoadAddress(scratch, table)
	e.accessIndexed(opLoad, 64, addressScratch, scratch, arg(inst, 0), wholeIndex, true)
	e.op(opAdd, 64, scratch, scratch, addressScratch)
	e.jumpTo(opBr, scratch)
}

func (e *emitter) TailJump(inst *regalloc.Inst) {
	e.mov(64, stateReg, arg(inst, 1))
	e.jumpTo(opBr, arg(inst, 0))
}

func (e *emitter) FindFrame() {
	e.word(opLoad, frameReg, ir.DepthWord)
	e.movImm(scratch, uint64(e.Plan.FrameSize))
	e.op(opMadd.onto(stateReg), 64, frameReg, frameReg, scratch)
	e.arithmeticImm(opAdd, 64, frameReg, frameReg, int64(e.Plan.Frames))
}

func baseOf(a native.Address) reg {
	if a.InFrame {
		return frameReg
	}
	return stateReg
}

// slot loads or stores a spill slot.
func (e *emitter) slot(op opcode, r reg, slot int) {
	a := e.Slot(slot)
	e.access(op, 64, r, baseOf(a), int64(a.Offset))
}

func (e *emitter) Leave() { e.jumpTo(opRet, linkReg) }

func (*emitter) Arrive() {}

// No value is in a register across a call.
const depthReg, siteReg reg = 0, 1

func (e *emitter) Descend(deeper, site int, frame native.Address) {
	e.Ascend(-deeper)
	e.op(opAdd.with(shifted(lsl, 2)), 64, depthReg, stateReg, depthReg)
	e.movImm(siteReg, uint64(site))
	e.access(opStore, 32, siteReg, depthReg, int64(e.Plan.Control+native.ControlCalls))
	e.SetFrame(frame)
	e.mov(64, carrierReg, linkReg)
}

// Ascend leaves the new depth in depthReg.
func (e *emitter) Ascend(deeper int) {
	e.word(opLoad, depthReg, ir.DepthWord)
	e.arithmeticImm(opAdd, 64, depthReg, depthReg, int64(-deeper))
	e.word(opStore, depthReg, ir.DepthWord)
}

func (e *emitter) SetFrame(to native.Address) {
	e.arithmeticImm(opAdd, 64, frameReg, baseOf(to), int64(to.Offset))
}

func (e *emitter) Return() {
	e.access(opLoad, 64, scratch, frameReg, 0)
	e.jumpTo(opRet, scratch)
}
