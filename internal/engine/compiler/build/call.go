package build

import (
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	// maxInlineDepth is as deep as Linux lets calls nest.
	maxInlineDepth = 8
	// A callee is inlined if it is tiny, or if all its copies together are small,
	// or if it has one caller. Besides the call, that saves checks: the caller
	// knows where the callee's pointers point.
	tinyCallee      = 64
	smallExpansion  = 4096
	smallRecursion  = 512  // bounds all the copies of a function in itself
	maxKnownTargets = 8    // of a callx, each of which costs a comparison
	maxKnownCalls   = 1024 // of all of them together
)

func (b *builder) callLocal(callee *link.Function) {
	b.checkDepth()
	if !b.inlines(callee) {
		b.callCompiled(callee)
		return
	}
	b.plan.Inline -= b.weights[callee]
	before, pos := b.registers, b.Pos
	if !b.function(callee) {
		// The rest of the caller cannot run. Analyze removes it.
		b.Block = b.NewBlock()
	}
	copy(before[:isa.R6], b.registers[:])
	b.registers, b.Pos = before, pos
}

func (b *builder) checkDepth() {
	// A root's inlined calls are too few to reach the limit.
	if !b.Root && b.program.Layout.Depth == sandbox.MaxDepth {
		limit := b.Const(uint64(sandbox.MaxDepth - 1 - b.current.Depth))
		b.unlikely(isa.JumpGe, b.Invariant(ir.DepthWord), limit, func() { b.trap(ir.ServeTooDeep) })
	}
}

func (b *builder) inlines(callee *link.Function) bool {
	size, sites := len(callee.Body), b.callSites[callee.Entry]
	// Most calls of a recursion are to its leaves, so a copy at each saves half of them or more.
	_, hasUncountedSites := b.program.Layout.Callbacks[callee.Entry]
	unrolls := !b.Root && b.current.Depth == 0 && !hasUncountedSites && size*sites <= smallRecursion
	for f := b.current.Frame; f != nil && !unrolls; f = f.Caller {
		if f.Function == callee {
			return false
		}
	}
	return b.current.Depth+1 < maxInlineDepth && b.weights[callee] <= b.plan.Inline &&
		(size <= tinyCallee || sites <= max(smallExpansion/size, 1))
}

func (b *builder) callCompiled(callee *link.Function) {
	b.putRegisters(b.live.before[callee.Entry])
	b.count()
	b.EmitAux(ir.Call, 0, uint64(callee.Entry))
	b.inputMoved()
	b.getRegisters(isa.R6, b.live.returned)
}

// putRegisters stores the live registers in State, through which functions pass them.
func (b *builder) putRegisters(live isa.Registers) {
	for r := range isa.R10 {
		if live.Has(r) {
			b.Put(ir.RegisterWord(r), b.registers[r])
		}
	}
}

// getRegisters loads the live registers below end from State, and zeroes the others below it.
func (b *builder) getRegisters(end isa.Register, live isa.Registers) {
	for r := range end {
		if b.registers[r] = b.Const(0); live.Has(r) {
			b.registers[r] = b.Get(ir.RegisterWord(r))
		}
	}
}

// findKnownTargets returns the functions whose address is taken, if they are few enough to test for.
func findKnownTargets(p *link.Program) []int {
	targets, calls := len(p.Layout.Callbacks), 0
	if targets == 0 || targets > maxKnownTargets {
		return nil
	}
	for i := range p.Code {
		if p.Code[i].Op == isa.CallRegister {
			calls += targets
		}
	}
	if calls > maxKnownCalls {
		return nil
	}
	return slices.Sorted(maps.Keys(p.Layout.Callbacks))
}

// callRegister calls a function whose address is taken directly, and leaves anything else to Go.
func (b *builder) callRegister(target *ir.Value) {
	var done join
	for _, entry := range b.knownTargets {
		var known, other join
		b.branch(isa.JumpEq, 64, target, b.Const(sandbox.CodeHandle.Handle(entry)))
		b.arrive(&known)
		b.arrive(&other)
		b.enter(&known, 0, false)
		b.callBack(b.program.Functions[entry])
		b.jump(&done)
		b.enter(&other, 0, false)
	}
	b.Put(ir.RegisterWord(isa.R0), target)
	b.callHost(ir.ServeAddress.With(0), b.program.MovesInput)
	b.jump(&done)
	b.enter(&done, result|preserved, false)
}

// callBack calls callee as a helper would: with nothing but arguments, for nothing but r0.
func (b *builder) callBack(callee *link.Function) {
	before := b.registers
	for r := range isa.R10 {
		if !arguments.Has(r) {
			b.registers[r] = b.Const(0)
		}
	}
	b.callLocal(callee)
	r0 := b.registers[0]
	b.registers = before
	b.returnFromHelper(r0)
}

// callHost calls Go for something that nothing is known of. It may move the input even if it does not say so, through a callback.
func (b *builder) callHost(service uint64, mayTailCall bool) {
	r0 := b.passAndCall(service, 5)
	if b.inputMoved(); mayTailCall {
		b.returnIfTailCalled(r0)
	}
	b.returnFromHelper(r0)
}

func (b *builder) passAndCall(service uint64, args int) *ir.Value {
	for r := isa.R1; int(r) <= args; r++ {
		b.Put(ir.RegisterWord(r), b.registers[r])
	}
	return b.callOut(service)
}

// returnIfTailCalled makes the function in hand return r0, if Go has made a tail call.
func (b *builder) returnIfTailCalled(r0 *ir.Value) {
	b.unlikely(isa.JumpNe, b.Get(ir.ReturningWord), b.Const(0), func() {
		b.Put(ir.ReturningWord, b.Const(0))
		if p := b.Context; b.current.Depth > 0 || !b.Root {
			// The caller goes on, with whatever the target has done.
			if b.inputMoved(); p != nil {
				b.Emit(ir.Expose, 64, b.Const(sandbox.ContextSlot.Start()), b.Const(p.Size)).Flags = ir.Writes
			}
		}
		b.returnFromHelper(r0)
		b.jump(&b.current.exit)
	})
}

func (b *builder) callOut(service uint64) *ir.Value {
	b.count()
	b.EmitAux(ir.CallOut, 0, service)
	return b.Get(ir.RegisterWord(isa.R0))
}

func (b *builder) returnFromHelper(r0 *ir.Value) {
	b.registers[0] = r0
	for r := isa.R1; r <= isa.R5; r++ {
		b.registers[r] = b.Const(0)
	}
}
