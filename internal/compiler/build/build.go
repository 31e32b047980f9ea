// Package build translates guest functions into the IR. On the way it inlines
// calls, and keeps stack slots in values.
package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Module holds what the translations of one program's functions share.
type Module struct {
	program   *program.Program
	live      liveness
	shapes    map[*program.Function]*shape
	callSites map[int]int // by the callee's entry
}

// NewModule prepares to translate the functions of p.
func NewModule(p *program.Program) *Module {
	m := &Module{p, findLiveness(p), map[*program.Function]*shape{}, map[int]int{}}
	for _, f := range p.Functions {
		for _, callee := range f.Callees {
			m.callSites[callee]++
		}
	}
	return m
}

// A Plan says how to translate a function. Translations that differ only in
// Promote and Pinned have the same Frames.
type Plan struct {
	Entry int
	Root  bool
	// Inline is how many instructions may be inlined.
	Inline  int
	Promote Promotion
	// Pinned holds, for each frame, bytes that must stay in memory.
	Pinned []ir.Bytes
}

// A Promotion says which frames may have their slots kept in values.
type Promotion uint8

// The promotions.
const (
	PromoteNone Promotion = iota
	// PromotePrivate is for frames that are not exposed, and is always right.
	PromotePrivate
	// PromoteExposed is for the others too. It is a guess, which the caller must
	// check against each frame's Reached.
	PromoteExposed
)

// Translate translates one function.
func (m *Module) Translate(plan Plan) *ir.Func {
	b := &builder{Module: m, plan: plan}
	b.Func = &ir.Func{Program: m.program, Root: plan.Root}
	b.Block, b.Pos = b.NewBlock(), ir.Pos{Index: int32(plan.Entry)}
	for r := range isa.R10 {
		if b.registers[r] = b.Const(0); !plan.Root && m.live.before[plan.Entry].Has(r) {
			b.registers[r] = b.Get(ir.RegisterWord(r))
		}
	}
	switch {
	case plan.Root && m.program.Layout.ContextInR1:
		b.registers[1] = b.Const(sandbox.ContextSlot.Start())
	case plan.Root:
		b.registers[1], b.registers[2] = b.Const(sandbox.InputSlot.Start()), b.Window(ir.LimitWord(sandbox.InputSlot, 8))
	}
	if b.function(m.program.Functions[plan.Entry]) {
		for r := range isa.R6 {
			if r == isa.R0 || !plan.Root && m.live.returned.Has(r) {
				b.Put(ir.RegisterWord(r), b.registers[r])
			}
		}
		b.End(ir.Return, 0)
	}
	return b.Func
}

// A builder translates one Func.
type builder struct {
	*Module
	ir.Cursor
	variables
	plan    Plan
	current *activation
	counted uint64 // instructions since the last Count
}

// variables holds the value of each guest register and promoted slot at some point.
type variables struct {
	registers [isa.R10]*ir.Value
	cells     []*ir.Value
	ownsCells bool // or else cells is shared, and must be copied before it is changed
}

// An activation is the translation of one function, for itself or for one call.
type activation struct {
	*ir.Frame
	id           int32
	caller       *activation
	framePointer *ir.Value
	promoted     []cell
	joins        []join // for each run
	exit         join
}

// A join is where control flow meets.
type join struct {
	block    *ir.Block
	arrivals []variables // one for each predecessor, until the block is translated
	entered  bool
	live     isa.Registers
}

// function translates f from the current block on. It reports whether f can
// return, and if so leaves the builder where it has.
func (b *builder) function(f *program.Function) bool {
	s := b.shapeOf(f)
	a := b.activate(f, s)
	b.jump(&a.joins[s.order[0]])
	for _, i := range s.order {
		r := &s.runs[i]
		b.Pos.Index = r.start
		b.enter(&a.joins[i], b.live.before[r.start], r.looped)
		b.run(r)
	}
	b.current = a.caller
	if a.exit.block == nil {
		return false
	}
	b.Pos = a.exit.block.Preds[0].End.Pos
	b.enter(&a.exit, b.live.returned, false)
	b.Emit(ir.LeaveFrame, 0)
	return true
}

func (b *builder) activate(f *program.Function, s *shape) *activation {
	a := &activation{Frame: &ir.Frame{Function: f}, id: int32(len(b.Frames)), caller: b.current, joins: make([]join, len(s.runs))}
	if b.current != nil {
		a.Caller, a.CallAt, a.Depth = b.current.Frame, int(b.Pos.Index), b.current.Depth+1
	}
	if f.Frame.Exposed {
		a.Reached, a.Mapped = ir.WholeFrame, true
	}
	var pinned ir.Bytes
	if int(a.id) < len(b.plan.Pinned) {
		pinned = b.plan.Pinned[a.id]
	}
	if b.plan.Promote >= PromotePrivate && !f.Frame.Exposed || b.plan.Promote == PromoteExposed && !s.callsOut {
		for _, c := range s.cells {
			if !pinned.Overlaps(c.bytes()) {
				a.promoted = append(a.promoted, c)
				a.Promoted.Add(c.bytes())
			}
		}
	}
	b.Frames, b.current, b.Pos = append(b.Frames, a.Frame), a, ir.Pos{Index: int32(f.Entry), Frame: a.id}
	b.cells = slices.Repeat([]*ir.Value{b.Const(0)}, len(a.promoted))
	a.framePointer = b.Const(sandbox.FramePointer(a.Depth))
	if !b.Root {
		a.framePointer = b.Emit(ir.Add, 64, b.EmitConst(ir.Shl, 64, b.Invariant(ir.DepthWord), sandbox.SlotShift), a.framePointer)
	}
	b.Emit(ir.EnterFrame, 0)
	return a
}

// arrive adds an edge from the current block to j.
func (b *builder) arrive(j *join) {
	if j.block == nil {
		j.block = b.NewBlock()
	}
	b.Connect(b.Block, j.block)
	if b.ownsCells = false; !j.entered {
		j.arrivals = append(j.arrivals, b.variables)
		return
	}
	// This closes a loop. The header has a phi for each live register, then for each cell.
	phis := j.block.Phis
	add := func(v *ir.Value) { phis[0].Args, phis = append(phis[0].Args, v), phis[1:] }
	for r, v := range b.registers {
		if j.live.Has(isa.Register(r)) {
			add(v)
		}
	}
	for _, v := range b.cells {
		add(v)
	}
}

func (b *builder) jump(j *join) {
	b.count()
	b.End(ir.Jump, 0)
	b.arrive(j)
}

// enter starts to translate the block of j, and merges the variables that have arrived.
func (b *builder) enter(j *join, live isa.Registers, looped bool) {
	arrivals := j.arrivals
	b.Block, b.variables = j.block, arrivals[0]
	j.arrivals, j.entered, j.live = nil, true, live
	merge := func(get func(*variables) *ir.Value) *ir.Value {
		first, differ := get(&arrivals[0]), looped
		for i := 1; i < len(arrivals) && !differ; i++ {
			differ = get(&arrivals[i]) != first
		}
		if !differ {
			return first
		}
		phi := b.NewPhi(j.block)
		for i := range arrivals {
			phi.Args = append(phi.Args, get(&arrivals[i]))
		}
		return phi
	}
	if len(arrivals) == 1 && !looped {
		return
	}
	zero := b.Const(0)
	for r := range b.registers {
		if b.registers[r] = zero; live.Has(isa.Register(r)) {
			b.registers[r] = merge(func(v *variables) *ir.Value { return v.registers[r] })
		}
	}
	for i := range b.cells {
		if merged := merge(func(v *variables) *ir.Value { return v.cells[i] }); merged != b.cells[i] {
			b.setCell(i, merged)
		}
	}
}

func (v *variables) setCell(i int, value *ir.Value) {
	if !v.ownsCells {
		v.cells, v.ownsCells = slices.Clone(v.cells), true
	}
	v.cells[i] = value
}

// count records the instructions translated since it was last called.
func (b *builder) count() {
	if b.counted > 0 {
		b.EmitAux(ir.Count, 0, b.counted)
		b.counted = 0
	}
}

// branch ends the block with a branch. The caller adds the edges.
func (b *builder) branch(cond isa.Op, width isa.Width, x, y *ir.Value) {
	b.count()
	b.End(ir.Branch, width, x, y).Cond = cond
}

// unlikely has aside translate a cold block that runs if cond holds, and goes on
// in another for when it does not. aside must end its block.
func (b *builder) unlikely(cond isa.Op, x, y *ir.Value, aside func()) {
	b.branch(cond, 64, x, y)
	b.ownsCells = false
	from, cold, rest, saved := b.Block, b.NewBlock(), b.NewBlock(), b.variables
	b.Connect(from, cold)
	b.Connect(from, rest)
	b.Block, cold.Cold = cold, true
	aside()
	b.Block, b.variables = rest, saved
}

func (b *builder) trap(service ir.Service) { b.End(ir.Trap, 0).Aux = service.With(0) }
