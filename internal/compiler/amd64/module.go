package amd64

import (
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/compiler/native"
	"github.com/bpfvm/bpfvm/internal/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// An emitter assembles one module. Until the end, the offsets in its image are labels.
type emitter struct {
	Backend
	assembler
	plan    *native.Plan
	image   native.Image
	callees map[int]label
	suspend label

	// The rest is about the function in hand.
	f     *ir.Func
	stubs []stub
}

// A stub is the way out of a failed check: it suspends with the number of a site.
type stub struct {
	label label
	site  int
}

// Assemble implements native.Backend.
func (b Backend) Assemble(plan *native.Plan) *native.Image {
	e := &emitter{Backend: b, plan: plan, callees: map[int]label{}}
	e.routines()
	for _, callee := range plan.Callees {
		e.callees[callee.Func.Frames[0].Function.Entry] = e.newLabel()
	}
	for _, versions := range plan.Roots {
		e.align()
		e.image.Roots = append(e.image.Roots, int(e.here()))
		for _, version := range versions {
			e.root(version)
		}
	}
	for _, callee := range plan.Callees {
		e.align()
		e.bind(e.callees[callee.Func.Frames[0].Function.Entry])
		e.begin(callee.Func)
		e.findFrame()
		e.op(opPop, 32, 0, at(frameReg, 0)) // the return address cannot stay on Go's stack
		e.function(callee)
	}
	code, offset := e.finish()
	e.image.Code, e.image.Callees = code, map[int]int{}
	for entry, l := range e.callees {
		e.image.Callees[entry] = int(l)
	}
	e.image.Resolve(func(l int) int { return offset(label(l)) })
	return &e.image
}

func (e *emitter) control(field int) operand { return at(stateReg, e.plan.Control+field) }

func word(w ir.Word) operand { return at(stateReg, int(w)) }

// routines emits the code that all functions share.
func (e *emitter) routines() {
	saved := func(r reg) operand { return e.control(native.ControlSaved + 8*int(r)) }
	e.mark(native.Mark{Index: -1, Entry: true})
	e.suspend = e.here()
	for r := range allocatable.All {
		e.op(opStore, 64, r, saved(r))
	}
	e.bytes(bytePopRAX, byteRet)

	e.image.Restore = int(e.here())
	for r := range allocatable.All {
		e.mov(64, r, saved(r))
	}
	e.op(opIndirect, 32, extJmp, e.control(native.ControlTarget))

	e.image.Invoke = int(e.here())
	e.op(opIndirect, 32, extCall, e.control(native.ControlTarget))
	e.image.Sites = append(e.image.Sites, native.Site{Op: ir.Return})
	e.leave(0)
}

func (e *emitter) begin(f *ir.Func) {
	e.f = f
	e.mark(native.Mark{Index: f.Frames[0].Function.Entry, Entry: true})
}

func (e *emitter) mark(m native.Mark) {
	if e.plan.Marks {
		m.Offset = int(e.here())
		e.image.Marks = append(e.image.Marks, m)
	}
}

func (e *emitter) root(version *regalloc.Allocation) {
	e.begin(version.Func)
	next := e.newLabel()
	if least := version.Func.MinInput; least > 0 {
		e.opImm(opCmp, 64, word(ir.LimitWord(sandbox.InputSlot, 8)), int32(least))
		e.jumpIf(below, next)
	}
	e.function(version)
	e.bind(next)
}

// findFrame points frameReg to the frame for the current depth.
func (e *emitter) findFrame() {
	if !e.f.Root {
		e.op(opImulImm, 32, frameReg, word(ir.DepthWord))
		e.imm(uint64(e.plan.FrameSize), 32)
		e.op(opLea, 64, frameReg, indexed(stateReg, frameReg, 0, e.plan.Frames))
	}
}

func (e *emitter) slot(slot int) operand {
	if e.f.Root {
		return at(stateReg, e.plan.RootSlots+8*slot)
	}
	return at(frameReg, 8+8*slot)
}

func (e *emitter) function(a *regalloc.Allocation) {
	layout := native.NewLayout(a)
	firstLabel := label(len(e.labels))
	for range a.Func.Blocks {
		e.newLabel()
	}
	labelOf := func(b *ir.Block) label { return firstLabel + label(b.Index) }
	for i, b := range layout.Blocks {
		if b.IsHeader() && b.Loop.Leaf {
			e.align()
		}
		e.bind(labelOf(b))
		code := a.Blocks[b.Index]
		for j := range code {
			e.instruction(&code[j])
		}
		if len(b.Succs) == 0 {
			continue
		}
		next, to := layout.Next(i), layout.Successor(b, 0)
		if b.End.Op == ir.Branch {
			cond, otherwise := e.compare(&code[len(code)-1], b.End.Width), layout.Successor(b, 1)
			if to == next || otherwise != next && b.Retreats(otherwise) {
				cond, to, otherwise = cond.not(), otherwise, to
			}
			e.jumpIf(cond, labelOf(to))
			to = otherwise
		}
		if to != next {
			e.jump(labelOf(to))
		}
	}
	e.mark(native.Mark{Index: -1})
	for _, s := range e.stubs {
		e.bind(s.label)
		e.bytes(bytePushImm)
		e.imm(uint64(s.site), 32)
		e.jump(e.suspend)
	}
	e.stubs = e.stubs[:0]
}

func (e *emitter) newSite(inst *regalloc.Inst) int {
	e.image.Sites = append(e.image.Sites, native.NewSite(e.f, inst))
	return len(e.image.Sites) - 1
}

func (e *emitter) resumeHere(site int) { e.image.Sites[site].Resume = int32(e.here()) }

// leave returns to Go without saving any register.
func (e *emitter) leave(site int) {
	e.movImm(rax, uint64(site))
	e.bytes(byteRet)
}

// suspendIf returns to Go if cond holds, in such a way that Go can have the code go on.
func (e *emitter) suspendIf(cond condition, inst *regalloc.Inst) {
	s := stub{e.newLabel(), e.newSite(inst)}
	e.jumpIf(cond, s.label)
	e.resumeHere(s.site)
	e.stubs = append(e.stubs, s)
}

func (e *emitter) callOut(inst *regalloc.Inst) {
	site := e.newSite(inst)
	e.leave(site)
	e.resumeHere(site)
	e.findFrame()
}

func (e *emitter) callFunction(inst *regalloc.Inst) {
	site := e.newSite(inst)
	deeper := e.image.Sites[site].Frame.Depth + 1
	e.mov(64, rax, word(ir.DepthWord))
	e.opImm(opAdd, 64, direct(rax), int32(deeper))
	e.op(opStore, 64, rax, word(ir.DepthWord))
	e.storeImm(32, indexed(stateReg, rax, 2, e.plan.Control+native.ControlCalls), uint64(site))
	e.call(e.callees[int(inst.Value.Aux)])
	e.opImm(opSub, 64, word(ir.DepthWord), int32(deeper))
	e.findFrame()
}

func (e *emitter) ret(inst *regalloc.Inst) {
	if e.f.Root {
		e.leave(e.newSite(inst))
		return
	}
	e.op(opIndirect, 32, extPush, at(frameReg, 0))
	e.bytes(byteRet)
}
