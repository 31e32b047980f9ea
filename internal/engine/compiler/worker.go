package compiler

import (
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/passes"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
)

// A worker takes functions from the guest's instructions to allocated registers, one at a time.
type worker struct {
	*Settings
	backend  native.Backend
	module   *build.Module
	left     build.Allowance
	programs []int // by their place in Entries

	needs  native.Needs
	wanted []int // entries of functions that are called
}

// root compiles a program. Where its loops stay within some length of input that it
// never tests for, a second version for inputs that long hoists their checks into one.
func (w *worker) root(entry int) []*regalloc.Allocation {
	plan := build.Plan{Entry: entry, Root: true}
	general := w.prove(plan, 0)
	if general.WantedInput == 0 || general.NumValues() > maxVersioned || general.MovesInput || general.Program.Layout.Hardened || !w.enabled(version) {
		return []*regalloc.Allocation{w.finish(general)}
	}
	return []*regalloc.Allocation{w.finish(w.prove(plan, general.WantedInput)), w.finish(general)}
}

// prove builds a function and runs the early passes.
//
// It first assumes that no pointer reaches a stack slot which is also accessed
// directly. If the ranges that follow bear that out, then by induction it is so.
// If not, it tries again without the slots that were reached, and then without any.
// It treats the assumption that nothing writes the context's packet fields in the same way, and gives that up last.
func (w *worker) prove(plan build.Plan, minInput uint64) *ir.Func {
	plan.Allowance = w.left
	const lastTry = 2
	var previous []*ir.Frame
	clobberers := map[ir.Pos]bool{}
	for try := 0; ; try++ {
		f, left := w.module.Translate(plan)
		proves := w.enabled("prove")
		f.MinInput, f.TrustsContext, f.Clobberers = minInput, proves && try <= lastTry && f.Context != nil, clobberers
		for i, frame := range f.Frames {
			if frame.Function.Frame.Exposed && (try >= lastTry || !proves) {
				frame.Pinned = ir.WholeFrame
			} else if try > 0 {
				frame.Pinned = previous[i].Reached
			}
		}
		f.Tidy()
		w.check(f, "build")
		w.run(f, passes.Early)
		if len(f.NewClobberers) == 0 && !slices.ContainsFunc(f.Frames, func(frame *ir.Frame) bool { return frame.Promoted.Overlaps(frame.Reached) }) {
			w.left = left
			return f
		}
		previous = f.Frames
		for _, pos := range f.NewClobberers {
			clobberers[pos] = true
		}
	}
}

func (w *worker) finish(f *ir.Func) *regalloc.Allocation {
	w.run(f, passes.Late)
	w.needs.Note(f)
	w.backend.Select(f)
	f.RemoveDead()
	w.check(f, "instruction selection")
	for v := range f.Values {
		if v.Op == ir.Call {
			w.wanted = append(w.wanted, int(v.Aux))
		}
	}
	return native.Allocate(w.backend, f)
}

func (w *worker) run(f *ir.Func, list []passes.Pass) {
	for _, pass := range list {
		if pass.Required || w.enabled(pass.Name) {
			pass.Run(f)
			w.check(f, pass.Name)
		}
	}
}

func (w *worker) check(f *ir.Func, after string) {
	if w.Observe != nil {
		w.Observe(after, f)
	}
	if w.CheckIR {
		if err := f.Check(); err != nil {
			panic(fmt.Sprintf("after %s: %v\n%v", after, err, f))
		}
	}
}
