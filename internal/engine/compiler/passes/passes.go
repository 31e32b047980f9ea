// Package passes optimises the IR and lowers it for the back ends. Each pass is
// one file, and none takes more than about linear time.
package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// A Pass changes a function without changing what it does. It may leave copies,
// dead values and unreachable blocks behind, if run returns true.
type Pass struct {
	Name     string
	Required bool
	// run reports whether the function may need tidying.
	run func(*ir.Func) bool
	// applies, unless nil, reports whether the pass could find anything to do.
	applies func(*ir.Func) bool
}

// Early ends with the pass that learns whether stack slots were rightly promoted, and the context rightly trusted.
var Early = []Pass{
	{"promote", false, promotePrivate, has(ir.FrameRead, ir.FrameWrite)},
	{"simplify", false, simplify, nil},
	{"promote", false, promoteExposed, hasExposedFrame},
	{"input", true, followInput, hasInputToFollow},
	{"narrow", false, narrow, nil},
	{"simplify", false, simplify, nil},
	{"flow", false, flow, nil},
	{"number", false, number, nil},
	{"prove", false, prove, nil},
}

// Late takes a function the rest of the way.
var Late = []Pass{
	{"divide", false, divide, has(ir.Div, ir.SDiv, ir.Mod, ir.SMod)},
	{"count", false, countBits, mayCountBits},
	{"speculate", false, speculate, maySpeculate},
	{"rebase", false, rebase, has(ir.Phi)},
	{"flow", false, flow, nil},
	{"switch", false, switches, has(ir.Branch)},
	{"select", false, selects, has(ir.Branch)},
	{"unroll", false, unroll, hasLoop},
	{"simplify", false, simplify, nil},
	{"chase", false, chase, wantsChase},
	{"share", false, share, wantsSharing},
	{"lower", true, lower, nil},
	{"simplify", false, simplify, nil},
	{"hoist", false, hoist, hasLoop},
	{"number", false, number, nil},
	{"pack", false, pack, has(ir.Store)},
	{"bytes", false, combineBytes, has(ir.Or)},
	{"reorder", false, reorder, hasLoop},
	{"sink", false, sink, hasLoop},
	{"blind", true, blind, isHardened},
	{"budget", true, budget, nil},
}

func has(ops ...ir.Op) func(*ir.Func) bool {
	return func(f *ir.Func) bool { return f.Has(ops...) }
}

func hasLoop(f *ir.Func) bool { return len(f.Loops) > 0 }

func hasExposedFrame(f *ir.Func) bool {
	return slices.ContainsFunc(f.Frames, func(frame *ir.Frame) bool { return frame.Function.Frame.Exposed })
}

// room returns how many values a pass may add to f. Only a large module comes near it.
func room(f *ir.Func) int {
	const factor, perModule = 4, 1 << 20
	return f.NumValues() * (factor + min(perModule/len(f.Program.Code), 1<<8))
}

// Run applies the pass to a tidy function, and leaves it tidy.
func (p Pass) Run(f *ir.Func) {
	if (p.applies == nil || p.applies(f)) && p.run(f) {
		f.Tidy()
	}
}
