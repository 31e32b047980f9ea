// Package compiler turns a program into native code, and runs that code.
//
//	build     guest instructions to IR, inlining calls
//	passes    optimisation, then lowering to checks and host memory
//	regalloc  registers for any target
//	native    what the back ends share with each other and with Go
//	amd64     instruction selection and encoding
//	arm64     likewise
package compiler

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"runtime"
	"slices"

	"github.com/bpfvm/bpfvm/internal/compiler/build"
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/compiler/native"
	"github.com/bpfvm/bpfvm/internal/compiler/passes"
	"github.com/bpfvm/bpfvm/internal/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

// Compile compiles every function of p that can run. If this platform cannot run
// generated code, the error matches errors.ErrUnsupported. The only other error is
// that p is too large. Symbols needs marks.
func Compile(p *program.Program, marks bool) (*Code, error) {
	show := p.Layout.Object.Compiled
	c, image, err := assemble(p, marks || show != nil)
	if err != nil {
		return nil, err
	}
	if show != nil {
		show(new(*image))
	}
	return install(c, image, p.Layout)
}

// Image returns the code that Compile would install, with its Marks.
func Image(p *program.Program) (*native.Image, error) {
	_, image, err := assemble(p, true)
	return image, err
}

// assemble returns a compilation whose functions are gone, and their code.
func assemble(p *program.Program, marks bool) (*compilation, *native.Image, error) {
	settings := currentSettings()
	backend := hostBackend(settings)
	if backend == nil {
		return nil, nil, fmt.Errorf("there is no compiler for %s/%s: %w", runtime.GOOS, runtime.GOARCH, errors.ErrUnsupported)
	}
	arena := ir.NewArena()
	defer arena.Release()
	platform, _ := p.Layout.Platform.(build.Platform)
	module := build.NewModule(p, platform, arena)
	if weight := module.Weight(); weight > maxWeight {
		return nil, nil, fmt.Errorf("the code is %.1f times as much as the compiler takes on: load fewer programs at once, or interpret it",
			math.Ceil(10*float64(weight)/maxWeight)/10)
	}
	c := &compilation{Settings: settings, backend: backend, module: module}
	c.planModule(p)
	c.plan.Marks = marks
	image := backend.Assemble(c.plan)
	c.plan.Roots, c.plan.Callees = nil, nil
	return c, image, nil
}

// Growth is bounded, so that compile time stays in proportion to the code.
const (
	// maxWeight bounds the memory that a guest can make the compiler use, and keeps
	// offsets in the code within 32 bits. It admits a million branches or calls.
	maxWeight = 1 << 23
	// inlineAllowance is how much a module may inline beyond its own weight.
	inlineAllowance = 1 << 17
	// bodyAllowance is likewise what it may spend on the native bodies of helpers.
	bodyAllowance = 1 << 17
	// maxVersioned is how many values a program may have and still be compiled twice.
	maxVersioned = 1 << 14
)

type compilation struct {
	*Settings
	backend native.Backend
	module  *build.Module
	left    build.Allowance

	plan    *native.Plan
	wanted  []int            // entries of functions that are called
	targets []sandbox.Target // for each program, what it expects of its context
	jumps   bool             // whether any has a TailJump
}

func (c *compilation) planModule(p *program.Program) {
	weight := c.module.Weight()
	if c.enabled(inline) {
		c.left.Inline = min(weight+inlineAllowance, maxWeight-weight)
	}
	if c.enabled(bodies) {
		c.left.Bodies = min(weight+bodyAllowance, maxWeight-weight-c.left.Inline)
	}
	plan := &native.Plan{Setup: native.Setup{FirstFuel: p.Layout.FirstFuel()}}
	c.plan, c.wanted = plan, slices.Sorted(maps.Keys(p.Layout.Callbacks))
	rootSlots, calleeSlots := 0, 0
	for _, entry := range p.Entries {
		versions, target := c.root(entry), sandbox.Target{MaxMeta: sandbox.MaxMeta}
		for _, version := range versions {
			f := version.Func
			rootSlots, c.jumps = max(rootSlots, version.Slots), c.jumps || f.Has(ir.TailJump)
			if target.Context, target.Class = f.Context, p.Layout.ID<<sandbox.KindBits|uint64(f.Kind); f.UsesContext {
				target.MaxMeta = min(target.MaxMeta, f.MaxMeta)
			}
		}
		plan.Roots, c.targets = append(plan.Roots, versions), append(c.targets, target)
	}
	compiled := map[int]bool{}
	for i := 0; i < len(c.wanted); i++ {
		if entry := c.wanted[i]; !compiled[entry] {
			callee := c.finish(c.prove(build.Plan{Entry: entry}, 0))
			plan.Callees, calleeSlots, compiled[entry] = append(plan.Callees, callee), max(calleeSlots, callee.Slots), true
		}
	}
	plan.Control = p.Layout.ScratchOffset()
	plan.RootSlots = plan.Control + native.ControlSize
	plan.Frames, plan.FrameSize = plan.RootSlots+8*rootSlots, 8+8*calleeSlots
}

// root compiles a program. Where its loops stay within some length of input that it
// never tests for, a second version for inputs that long hoists their checks into one.
func (c *compilation) root(entry int) []*regalloc.Allocation {
	plan := build.Plan{Entry: entry, Root: true}
	general := c.prove(plan, 0)
	if general.WantedInput == 0 || general.NumValues() > maxVersioned || general.MovesInput || general.Program.Layout.Hardened || !c.enabled(version) {
		return []*regalloc.Allocation{c.finish(general)}
	}
	return []*regalloc.Allocation{c.finish(c.prove(plan, general.WantedInput)), c.finish(general)}
}

// prove builds a function and runs the early passes.
//
// It first assumes that no pointer reaches a stack slot which is also accessed
// directly. If the ranges that follow bear that out, then by induction it is so.
// If not, it tries again without the slots that were reached, and then without any.
// It treats the assumption that nothing writes the context's packet fields in the same way, and gives that up last.
func (c *compilation) prove(plan build.Plan, minInput uint64) *ir.Func {
	plan.Allowance = c.left
	const lastTry = 2
	var previous []*ir.Frame
	spoilers := map[ir.Pos]bool{}
	for try := 0; ; try++ {
		f, left := c.module.Translate(plan)
		proves := c.enabled("prove")
		f.MinInput, f.TrustsContext, f.Spoilers = minInput, proves && try <= lastTry && f.Context != nil, spoilers
		for i, frame := range f.Frames {
			if frame.Function.Frame.Exposed && (try >= lastTry || !proves) {
				frame.Pinned = ir.WholeFrame
			} else if try > 0 {
				frame.Pinned = previous[i].Reached
			}
		}
		f.Tidy()
		c.check(f, "build")
		c.run(f, passes.Early)
		if len(f.NewSpoilers) == 0 && !slices.ContainsFunc(f.Frames, func(frame *ir.Frame) bool { return frame.Promoted.Overlaps(frame.Reached) }) {
			c.left = left
			return f
		}
		previous = f.Frames
		for _, pos := range f.NewSpoilers {
			spoilers[pos] = true
		}
	}
}

func (c *compilation) finish(f *ir.Func) *regalloc.Allocation {
	c.run(f, passes.Late)
	c.plan.Note(f)
	c.backend.Select(f)
	f.RemoveDead()
	c.check(f, "instruction selection")
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			if v.Op == ir.Call {
				c.wanted = append(c.wanted, int(v.Aux))
			}
		}
	}
	return regalloc.Allocate(f, c.backend.Registers(f), c.backend.Demand)
}

func (c *compilation) run(f *ir.Func, list []passes.Pass) {
	for _, pass := range list {
		if pass.Required || c.enabled(pass.Name) {
			pass.Run(f)
			c.check(f, pass.Name)
		}
	}
}

func (c *compilation) check(f *ir.Func, after string) {
	if c.Observe != nil {
		c.Observe(after, f)
	}
	if c.CheckIR {
		if err := f.Check(); err != nil {
			panic(fmt.Sprintf("after %s: %v\n%v", after, err, f))
		}
	}
}
