package native

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A Target emits the pieces that a Module puts in order.
type Target interface {
	Filler
	// Code returns what has been emitted, without the fixups.
	Code() []byte
	// Routines emits the code that all functions share.
	Routines() (restore, invoke Label)
	// Align pads to where a function or a loop is best started.
	Align()
	// Start completes State for a new run.
	Start(setup Setup)
	// RequireInput jumps unless the input has at least so many bytes.
	RequireInput(least uint64, otherwise Label)
	// Prologue starts a function that is not a root.
	Prologue()
	// Arrive says that control comes to the next instruction from elsewhere.
	Arrive()
	// Instruction emits a move, or a value that is neither a call nor the end of a block.
	Instruction(inst *regalloc.Inst)
	// Call calls a function that is so many frames deeper than the one in hand, from a site.
	Call(callee Label, deeper, site int)
	// Return returns from a function that is not a root.
	Return()
	// Leave returns to Go without saving any register, and Resume is where Go comes back.
	Leave(site int)
	Resume()
	Jump(to Label)
	// TailJump switches to the State in inst's second argument, and jumps to its first.
	TailJump(inst *regalloc.Inst)
	// Branch jumps if the outcome of the Branch inst's test is when.
	Branch(inst *regalloc.Inst, when bool, to Label)
	// Switch jumps through a table. Each entry has 64 bits, and is a distance from the table's start.
	Switch(inst *regalloc.Inst, table Label)
	// Suspend saves the registers and returns to Go.
	Suspend(site int)
}

// A Module is the part of assembling a Plan that is the same for every architecture.
type Module struct {
	Plan *Plan
	Func *ir.Func // the one in hand

	target  Target
	image   Image // until the end, its offsets are labels
	callees map[int]Label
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

// NewModule returns a module that target is to emit.
func NewModule(plan *Plan, target Target) *Module {
	return &Module{Plan: plan, target: target, callees: map[int]Label{}, image: Image{Tables: plan.tables, Sites: make([]Site, sandbox.HandedOver+1)}}
}

// Assemble emits the plan's functions.
func (m *Module) Assemble() *Image {
	m.Mark(Mark{Index: -1, Entry: true})
	restore, invoke := m.target.Routines()
	for _, callee := range m.Plan.Callees {
		m.callees[entryOf(callee)] = m.NewLabel()
	}
	for _, versions := range m.Plan.Roots {
		m.target.Align()
		m.begin(versions[0])
		start := m.Here()
		m.target.Start(m.Plan.Setup)
		m.image.Roots = append(m.image.Roots, Root{int(start), int(m.Here())})
		for i, version := range versions {
			if i > 0 {
				m.begin(version)
			}
			m.root(version)
		}
	}
	for _, callee := range m.Plan.Callees {
		m.target.Align()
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
	layout := NewLayout(a)
	firstLabel := Label(len(m.labels))
	m.labels = append(m.labels, make([]point, len(a.Func.Blocks))...)
	m.fixups = slices.Grow(m.fixups, len(layout.Blocks))
	labelOf := func(b *ir.Block) Label { return firstLabel + Label(b.Index) }
	for i, b := range layout.Blocks {
		if layout.IsAligned(b) {
			m.target.Align()
		}
		m.Bind(labelOf(b))
		m.target.Arrive()
		code := a.Blocks[b.Index]
		for j := range code {
			m.instruction(&code[j])
		}
		if b.End.Op == ir.Switch {
			m.jumpThroughTable(&code[len(code)-1], func(i int) Label { return labelOf(layout.Successor(b, i)) })
		}
		if b.End.Op != ir.Jump && b.End.Op != ir.Branch {
			continue
		}
		next, to := layout.Next(i), layout.Successor(b, 0)
		if b.End.Op == ir.Branch {
			when, otherwise := true, layout.Successor(b, 1)
			if to == next || otherwise != next && b.Retreats(otherwise) {
				when, to, otherwise = false, otherwise, to
			}
			m.target.Branch(&code[len(code)-1], when, labelOf(to))
			to = otherwise
		}
		if to != next {
			m.target.Jump(labelOf(to))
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
		m.target.Call(m.callees[int(v.Aux)], m.Func.Frames[v.Pos.Frame].Depth+1, m.addSite(inst))
		m.target.Arrive()
	case v.Op == ir.CallOut:
		site := m.addSite(inst)
		m.target.Leave(site)
		m.resumeHere(site)
		m.target.Arrive()
		m.target.Resume()
	case v.Op == ir.TailJump:
		m.target.TailJump(inst)
	case v.Op == ir.Trap:
		m.target.Leave(m.addSite(inst))
	case v.Op == ir.Return && m.Func.Root:
		m.target.Leave(sandbox.Finished)
	case v.Op == ir.Return:
		m.target.Return()
	}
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

// SuspendOn makes the BranchFixup f return to Go, in such a way that Go can have the code go on after it.
func (m *Module) SuspendOn(f Fixup, inst *regalloc.Inst) {
	site := m.addSite(inst)
	m.AsideOn(f, func() { m.target.Suspend(site) })
	m.resumeHere(site)
}

// AsideOn makes the BranchFixup f lead to what emit will add, out of the way of the rest.
func (m *Module) AsideOn(f Fixup, emit func()) {
	f.To = m.NewLabel()
	m.AddFixup(f)
	m.stubs = append(m.stubs, stub{f.To, emit})
}

// NextPrediction returns the word in which a Predict is to keep its last result.
func (m *Module) NextPrediction() ir.Word {
	m.predictions++
	return ir.Word(m.Plan.Control + controlPredictions + m.predictions%numPredictions*8)
}
