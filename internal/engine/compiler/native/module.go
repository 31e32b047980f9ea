package native

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A Module is the part of assembling a Plan that is the same for every architecture.
type Module struct {
	Plan *Plan
	Func *ir.Func // the one in hand

	target  Target
	image   Image // until the end, its offsets are labels
	callees map[int]Label
	suspend Label
	stubs   []stub
	// predictions counts the Predicts so far.
	predictions int
	fixups      []Fixup
	labels      []point
}

// A stub is code that seldom runs, and is emitted after its function.
type stub struct {
	label Label
	emit  func()
}

// Assemble has target emit the plan's functions. It calls back on m.
func (m *Module) Assemble(plan *Plan, target Target) *Image {
	*m = Module{Plan: plan, target: target, callees: map[int]Label{}, image: Image{Tables: plan.tables, Sites: make([]Site, sandbox.HandedOver+1)}}
	m.Mark(Mark{Index: -1, Entry: true})
	restore, invoke := m.routines()
	for _, callee := range m.Plan.Callees {
		m.callees[entryOf(callee)] = m.NewLabel()
	}
	for _, versions := range m.Plan.Roots {
		m.addFixup(Fixup{Kind: AlignFixup})
		m.begin(versions[0])
		start := m.Here()
		m.start(m.Plan.Setup)
		m.image.Roots = append(m.image.Roots, Root{int(start), int(m.Here())})
		for i, version := range versions {
			if i > 0 {
				m.begin(version)
			}
			m.root(version)
		}
	}
	for _, callee := range m.Plan.Callees {
		m.addFixup(Fixup{Kind: AlignFixup})
		m.Bind(m.callees[entryOf(callee)])
		m.begin(callee)
		m.target.Prologue()
		m.function(callee)
	}

	code, offset := m.fill()
	image := m.image // a copy, so that the image does not keep the plan alive
	image.Code, image.Restore, image.Invoke, image.Callees = code, offset(restore), offset(invoke), map[int]int{}
	for i, root := range image.Roots {
		image.Roots[i] = Root{offset(Label(root.Start)), offset(Label(root.Body))}
	}
	for entry, callee := range m.callees {
		image.Callees[entry] = offset(callee)
	}
	for i, site := range image.Sites {
		image.Sites[i].Resume = int32(offset(Label(site.Resume)))
	}
	for i, mark := range image.Marks {
		image.Marks[i].Offset = offset(Label(mark.Offset))
	}
	return &image
}

// routines emits the code that all functions share.
func (m *Module) routines() (restore, invoke Label) {
	m.suspend = m.Here()
	m.target.Suspend()
	m.target.Leave()
	restore = m.Here()
	m.target.Restore()
	invoke = m.Here()
	m.target.FindFrame()
	m.target.Invoke()
	m.target.Leave()
	return restore, invoke
}

// start completes State for a new run.
func (m *Module) start(setup Setup) {
	if setup.Fuel {
		m.target.SetWord(ir.FuelWord, uint64(setup.FirstFuel))
	}
	m.target.SetLimits(setup)
}

func entryOf(a *regalloc.Allocation) int { return a.Func.Frames[0].Function.Entry }

func (m *Module) begin(a *regalloc.Allocation) {
	m.Func = a.Func
	m.Mark(Mark{Index: entryOf(a), Entry: true})
}

func (m *Module) root(version *regalloc.Allocation) {
	next := m.NewLabel()
	if least := version.Func.MinInput; least > 0 {
		m.target.RequireInput(least, next)
	}
	m.function(version)
	m.Bind(next)
}

func (m *Module) function(a *regalloc.Allocation) {
	layout := newLayout(a)
	firstLabel := Label(len(m.labels))
	m.labels = append(m.labels, make([]point, len(a.Func.Blocks))...)
	m.fixups = slices.Grow(m.fixups, len(layout.blocks))
	labelOf := func(b *ir.Block) Label { return firstLabel + Label(b.Index) }
	for i, b := range layout.blocks {
		if layout.aligned[b.Index] {
			m.addFixup(Fixup{Kind: AlignFixup})
		}
		m.Bind(labelOf(b))
		m.target.Arrive()
		code := a.Blocks[b.Index]
		for j := range code {
			m.instruction(&code[j])
		}
		if b.End.Op == ir.Switch {
			m.jumpThroughTable(&code[len(code)-1], func(i int) Label { return labelOf(layout.successor(b, i)) })
		}
		if b.End.Op != ir.Jump && b.End.Op != ir.Branch {
			continue
		}
		next, to := layout.next(i), layout.successor(b, 0)
		if b.End.Op == ir.Branch {
			when, otherwise := true, layout.successor(b, 1)
			if to == next || otherwise != next && b.Retreats(otherwise) {
				when, to, otherwise = false, otherwise, to
			}
			m.JumpIf(m.target.Test(&code[len(code)-1], when), labelOf(to))
			to = otherwise
		}
		if to != next {
			m.Jump(labelOf(to))
		}
	}
	m.Mark(Mark{Index: -1})
	for _, s := range m.stubs {
		m.Bind(s.label)
		s.emit()
	}
	m.stubs = m.stubs[:0]
}

func (m *Module) instruction(inst *regalloc.Inst) {
	v := inst.Value
	if !inst.IsMove && v.Op != ir.Materialize && v.Op != ir.Jump {
		m.Mark(Mark{Index: int(v.Pos.Index)})
	}
	switch {
	case inst.IsMove, !v.Op.IsCall() && v.Op < ir.Jump:
		m.target.Instruction(inst)
	case v.Op == ir.Call:
		m.call(inst)
	case v.Op == ir.CallOut:
		m.resumeHere(m.leave(inst))
		if m.target.Arrive(); !m.Func.Root {
			m.target.FindFrame()
		}
	case v.Op == ir.TailJump:
		m.target.TailJump(inst)
	case v.Op == ir.Trap:
		m.leave(inst)
	case v.Op == ir.Return && m.Func.Root:
		m.target.Leave()
	case v.Op == ir.Return:
		m.target.Return()
	}
}

func (m *Module) call(inst *regalloc.Inst) {
	deeper := m.Func.Frames[inst.Value.Pos.Frame].Depth + 1
	step := deeper * m.Plan.FrameSize
	frame := Address{true, step}
	if m.Func.Root {
		frame = Address{Offset: m.Plan.Frames + step}
	}
	m.target.Descend(deeper, m.addSite(inst), frame)
	m.addFixup(Fixup{Kind: CallFixup, To: m.callees[int(inst.Value.Aux)]})
	if m.target.Ascend(deeper); frame.InFrame {
		m.target.SetFrame(Address{true, -step})
	}
	m.target.Arrive()
}

// leave returns to Go from a new site.
func (m *Module) leave(inst *regalloc.Inst) (site int) {
	site = m.addSite(inst)
	m.target.SetWord(ir.SiteWord, uint64(site))
	m.target.Leave()
	return site
}

// Mark says where the code that follows comes from.
func (m *Module) Mark(mark Mark) {
	if m.Plan.Marks {
		mark.Offset = int(m.Here())
		m.image.Marks = append(m.image.Marks, mark)
	}
}

// addSite returns the number of a site for inst.
func (m *Module) addSite(inst *regalloc.Inst) int {
	site := len(m.image.Sites)
	m.image.Sites = appendSites(m.image.Sites, m.Func, inst)
	return site
}

// resumeHere makes Go enter the next instruction after it has served a site.
func (m *Module) resumeHere(site int) { m.image.Sites[site].Resume = int32(m.Here()) }

// SuspendIf adds a branch that returns to Go, in such a way that Go can have the code go on after it.
func (m *Module) SuspendIf(test uint32, inst *regalloc.Inst) {
	site := m.addSite(inst)
	m.outOfLine(test, func() { m.target.PassSite(site) }, m.suspend)
	m.resumeHere(site)
}

// outOfLine adds a branch to what emit will add, out of the way of the rest, and then to a label.
func (m *Module) outOfLine(test uint32, emit func(), then Label) {
	s := stub{m.NewLabel(), func() { emit(); m.Jump(then) }}
	m.JumpIf(test, s.label)
	m.stubs = append(m.stubs, s)
}

// Predict emits a Predict, which loads its last result and leaves it to a branch to see that this equals its argument.
// check does those, and returns the test for their differing. store then puts the argument in that word.
func (m *Module) Predict(check func(last ir.Word) uint32, store func(last ir.Word)) {
	m.predictions++
	last, retry := ir.Word(m.Plan.Control+controlPredictions+m.predictions%numPredictions*8), m.Here()
	m.outOfLine(check(last), func() { store(last) }, retry)
}
