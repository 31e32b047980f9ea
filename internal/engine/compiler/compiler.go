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
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"runtime"
	"slices"
	"sync"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// Compile compiles every function of p that can run. If this platform cannot run
// generated code, the error matches errors.ErrUnsupported. The only other error is
// that p is too large. Symbols needs marks.
func Compile(p *link.Program, marks bool) (*Code, error) {
	show := p.Layout.Object.Compiled
	platform, _ := p.Layout.Platform.(build.Platform)
	c, image, err := assemble(p, platform, marks || show != nil)
	if err != nil {
		return nil, err
	}
	if show != nil {
		show(new(*image))
	}
	return install(c, image, p.Layout)
}

// CompileGeneral is Compile for the runs that an Entry does not accept. It assumes nothing of the
// platform, and serves the same machines as first. It returns nil if it cannot.
func CompileGeneral(p *link.Program, first *Code) *Code {
	if c, image, err := assemble(p, nil, false); err == nil {
		if code, err := install(c, image, p.Layout); err == nil && code.Scratch <= first.Scratch {
			return code
		}
	}
	return nil
}

// Image returns the code that Compile would install without a platform, with its Marks.
func Image(p *link.Program) (*native.Image, error) {
	_, image, err := assemble(p, nil, true)
	return image, err
}

// assemble returns a compilation whose functions are gone, and their code.
func assemble(p *link.Program, platform build.Platform, marks bool) (*compilation, *native.Image, error) {
	settings := cmp.Or(Override, &Settings{})
	backend := hostBackend(settings)
	if backend == nil {
		return nil, nil, fmt.Errorf("there is no compiler for %s/%s: %w", runtime.GOOS, runtime.GOARCH, errors.ErrUnsupported)
	}
	module := build.NewModule(p, platform)
	if weight := module.Weight(); weight > maxWeight {
		return nil, nil, fmt.Errorf("the code is %.1f times as much as the compiler takes on: load fewer programs at once, or interpret it",
			math.Ceil(10*float64(weight)/maxWeight)/10)
	}
	c := &compilation{Settings: settings}
	for _, share := range partition(p, module, settings) {
		arena := ir.NewArena()
		defer arena.Release()
		c.workers = append(c.workers, &worker{Settings: settings, backend: backend, module: module.Into(arena), left: share.allowance, programs: share.programs})
	}
	c.planModule(p)
	c.plan.Marks = marks
	image := backend.Assemble(c.plan)
	c.plan.Roots, c.plan.Callees, c.workers = nil, nil, nil
	return c, image, nil
}

// Growth is bounded, so that compile time stays in proportion to the code.
const (
	// maxWeight bounds the memory that a guest can make the compiler use, and keeps
	// offsets in the code within 32 bits. It admits a million branches or calls.
	maxWeight = 1 << 23
	// maxVersioned is how many values a program may have and still be compiled twice.
	maxVersioned = 1 << 14
)

type compilation struct {
	*Settings
	workers []*worker

	plan    *native.Plan
	targets []sandbox.Target // for each program, what it expects of its context
	jumps   bool             // whether any has a TailJump
}

func (c *compilation) planModule(p *link.Program) {
	plan := &native.Plan{Roots: c.compilePrograms(p)}
	c.plan, plan.Setup.FirstFuel = plan, p.Layout.FirstFuel()
	rootSlots, calleeSlots := 0, 0
	for _, versions := range plan.Roots {
		target := sandbox.Target{MaxMeta: sandbox.MaxMeta}
		for _, version := range versions {
			f := version.Func
			rootSlots, c.jumps = max(rootSlots, version.Slots), c.jumps || f.Has(ir.TailJump)
			if target.Context, target.Class = f.Context, p.Layout.ID<<sandbox.KindBits|uint64(f.Kind); f.UsesContext {
				target.MaxMeta = min(target.MaxMeta, f.MaxMeta)
			}
		}
		c.targets = append(c.targets, target)
	}
	w, compiled := c.workers[0], map[int]bool{}
	w.wanted = append(slices.Sorted(maps.Keys(p.Layout.Callbacks)), w.wanted...)
	for _, other := range c.workers[1:] {
		w.wanted = append(w.wanted, other.wanted...)
		w.left.Inline, w.left.Bodies = w.left.Inline+other.left.Inline, w.left.Bodies+other.left.Bodies
		plan.Add(&other.needs)
	}
	for i := 0; i < len(w.wanted); i++ {
		if entry := w.wanted[i]; !compiled[entry] {
			callee := w.finish(w.prove(build.Plan{Entry: entry}, 0))
			plan.Callees, calleeSlots, compiled[entry] = append(plan.Callees, callee), max(calleeSlots, callee.Slots), true
		}
	}
	plan.Add(&w.needs)
	plan.Control = p.Layout.ScratchOffset()
	plan.RootSlots = plan.Control + native.ControlSize
	plan.Frames, plan.FrameSize = plan.RootSlots+8*rootSlots, 8+8*calleeSlots
}

// compilePrograms has the workers compile theirs, all at once unless a test is watching.
func (c *compilation) compilePrograms(p *link.Program) [][]*regalloc.Allocation {
	roots := make([][]*regalloc.Allocation, len(p.Entries))
	var running sync.WaitGroup
	for n, w := range c.workers {
		work := func() {
			for _, i := range w.programs {
				roots[i] = w.root(p.Entries[i])
			}
		}
		if n == len(c.workers)-1 || c.Observe != nil || c.CheckIR {
			work()
		} else {
			running.Go(work)
		}
	}
	running.Wait()
	return roots
}
