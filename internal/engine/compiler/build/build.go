// Package build translates guest functions into the IR, inlining calls on the way.
package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Module holds what the translations of one program's functions share.
type Module struct {
	program   *link.Program
	arena     *ir.Arena
	live      liveness
	cfgs      link.CFGs
	weights   map[*link.Function]Weight
	callSites map[int]int // by the callee's entry
	// knownTargets holds the entries that each callx tests for, and calls directly.
	knownTargets []int

	platform     Platform    // or nil
	intrinsics   []Intrinsic // by helper
	knowsHelpers bool        // whether each has one
}

// NewModule prepares to translate the functions of p. platform may be nil.
func NewModule(p *link.Program, platform Platform) *Module {
	m := &Module{
		program: p, live: findLiveness(p), knownTargets: findKnownTargets(p), platform: platform,
		weights: map[*link.Function]Weight{}, callSites: map[int]int{},
	}
	m.intrinsics, m.knowsHelpers = findIntrinsics(p.Layout, platform)
	for _, f := range p.Functions {
		m.weights[f] = m.weigh(f)
		for _, callee := range f.Callees {
			m.callSites[callee]++
		}
	}
	return m
}

// Into returns a Module that translates into arena. Each such may be used by a goroutine of its own.
func (m *Module) Into(arena *ir.Arena) *Module {
	own := *m
	own.arena, own.cfgs = arena, link.CFGs{}
	return &own
}

// A Plan says how to translate a function. The same plan gives the same Frames.
type Plan struct {
	Entry int
	Root  bool
	Allowance
}

// An Allowance is how much may be added to the code.
type Allowance struct {
	Inline Weight // by inlining the guest's functions
	Bodies Weight // by giving helpers their native bodies
}

// Translate translates one function, and returns what is left of the plan's allowance.
func (m *Module) Translate(plan Plan) (*ir.Func, Allowance) {
	b := &builder{Module: m, plan: plan}
	if m.platform != nil {
		b.spent = map[uint64]Weight{}
		b.hints, b.reloaded, b.looping = map[*ir.Value]any{}, map[*ir.Value][]*ir.Value{}, map[*ir.Block]bool{}
	}
	f := m.program.Functions[plan.Entry]
	b.Func = ir.NewFunc(m.program, m.arena, len(f.Body), len(m.cfgs.Of(m.program, f).Blocks)+2) // with an entry and an exit
	if b.Root = plan.Root; b.Root && m.platform != nil {
		b.expect(m.platform.Program(plan.Entry))
	}
	b.Block, b.Pos = b.NewBlock(), ir.Pos{Index: int32(plan.Entry)}
	passed, returned := m.live.before[plan.Entry], m.live.returned
	if plan.Root {
		passed, returned = 0, result
	}
	b.getRegisters(isa.R10, passed)
	switch {
	case plan.Root && m.program.Layout.ContextInR1:
		b.registers[1] = b.Const(sandbox.ContextSlot.Start())
	case plan.Root:
		b.registers[1], b.registers[2] = b.Const(sandbox.InputSlot.Start()), b.inputLength()
	}
	if b.function(f) {
		b.putRegisters(returned)
		b.End(ir.Return, 0)
	}
	return b.Func, b.plan.Allowance
}

func (b *builder) expect(p Program) {
	b.Kind = p.Kind
	// A run whose context is not as expected may be interpreted. A guest can bring that about, so hardened code expects nothing.
	if layout := b.program.Layout; layout.Hardened || layout.Order() != isa.LittleEndian {
		return
	}
	if b.Context = p.Context; p.WithMeta {
		b.MaxMeta = sandbox.MaxMeta
	}
}

// A builder translates one Func.
type builder struct {
	*Module
	ir.Cursor
	registers registers
	plan      Plan
	current   *activation
	counted   uint64            // instructions since the last Count
	spare     [][]registers     // arrivals that are done with, kept for their memory
	spent     map[uint64]Weight // on bodies, by helper
	handover  *Label            // where jumps to other modules meet

	// These serve guesses, and are nil without a platform.
	hints    map[*ir.Value]any
	reloaded map[*ir.Value][]*ir.Value // by a load from a frame: what was probably stored there
	looping  map[*ir.Block]bool
}

// registers holds the value of each guest register at some point.
type registers [isa.R10]*ir.Value

// An activation is the translation of one function, for itself or for one call.
type activation struct {
	*ir.Frame
	caller       *activation
	framePointer *ir.Value
	joins        []join // for each basic block
	exit         join
	spills       *spills // or nil
}

// A join is where control flow meets.
type join struct {
	block    *ir.Block
	arrivals []registers // one for each predecessor, until the block is translated
	entered  bool
	live     isa.Registers
}

// function translates f from the current block on. It reports whether f can
// return, and if so leaves the builder where it has.
func (b *builder) function(f *link.Function) bool {
	g := b.cfgs.Of(b.program, f)
	a := b.activate(f, g)
	var callersLeft *ir.Value
	if f.Frame.MayGoto {
		if !b.Root || a.caller != nil {
			callersLeft = b.Get(ir.MayGotoLeftWord)
		}
		b.Put(ir.MayGotoLeftWord, b.Const(sandbox.MayGotoAllowance))
	}
	b.jump(&a.joins[g.Order[0]])
	for _, i := range g.Order {
		block := &g.Blocks[i]
		b.Pos.Index = block.Start
		b.enter(&a.joins[i], b.live.before[block.Start], block.Looped)
		b.basicBlock(block)
	}
	b.current = a.caller
	if a.exit.block == nil {
		return false
	}
	b.Pos = a.exit.block.Preds[0].End.Pos
	if b.enter(&a.exit, b.live.returned, false); callersLeft != nil {
		b.Put(ir.MayGotoLeftWord, callersLeft)
	}
	b.Emit(ir.LeaveFrame, 0)
	return true
}

func (b *builder) activate(f *link.Function, g *link.CFG) *activation {
	a := &activation{Frame: &ir.Frame{Function: f, ID: int32(len(b.Frames))}, caller: b.current, joins: make([]join, len(g.Blocks))}
	if b.current != nil {
		a.Caller, a.CallAt, a.Depth = b.current.Frame, int(b.Pos.Index), b.current.Depth+1
	}
	if f.Frame.Exposed {
		a.Reached, a.Mapped = ir.WholeFrame, true
	}
	if b.platform != nil && f.Frame.Size > 0 {
		a.spills = new(spills)
	}
	b.Frames, b.current, b.Pos = append(b.Frames, a.Frame), a, ir.Pos{Index: int32(f.Entry), Frame: a.ID}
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
	if !j.entered {
		if last := len(b.spare) - 1; j.arrivals == nil && last >= 0 {
			j.arrivals, b.spare = b.spare[last], b.spare[:last]
		}
		j.arrivals = append(j.arrivals, b.registers)
		return
	}
	// This closes a loop. The header has a phi for each live register.
	phis := j.block.Phis
	for r, v := range b.registers {
		if j.live.Has(isa.Register(r)) {
			phis[0].Args, phis = append(phis[0].Args, v), phis[1:]
		}
	}
}

func (b *builder) jump(j *join) {
	b.count()
	b.End(ir.Jump, 0)
	b.arrive(j)
}

// enter starts to translate the block of j, and merges the registers that have arrived.
func (b *builder) enter(j *join, live isa.Registers, looped bool) {
	arrivals := j.arrivals
	b.Block, b.registers = j.block, arrivals[0]
	j.arrivals, j.entered, j.live, b.spare = nil, true, live, append(b.spare, arrivals[:0])
	if len(arrivals) == 1 && !looped {
		return
	}
	if looped && b.looping != nil {
		b.looping[j.block] = true
	}
	for r := range isa.R10 {
		switch first := b.registers[r]; {
		case !live.Has(r):
			b.registers[r] = b.Const(0)
		case looped || slices.ContainsFunc(arrivals, func(other registers) bool { return other[r] != first }):
			phi := b.NewPhi(j.block)
			for i := range arrivals {
				phi.Args = append(phi.Args, arrivals[i][r])
			}
			b.registers[r] = phi
		}
	}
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
	from, cold, rest, saved := b.Block, b.NewBlock(), b.NewBlock(), b.registers
	b.Connect(from, cold)
	b.Connect(from, rest)
	b.Block, cold.Cold = cold, true
	aside()
	b.Block, b.registers = rest, saved
}

func (b *builder) trap(service ir.Service) { b.End(ir.Trap, 0).Aux = service.With(0) }
