// Package passes optimises the IR and lowers it for the back ends. Each pass is
// one file, and none takes more than about linear time.
package passes

import "github.com/bpfvm/bpfvm/internal/compiler/ir"

// A Pass changes a function without changing what it does. It may leave copies,
// dead values and unreachable blocks behind.
type Pass struct {
	Name     string
	Required bool
	run      func(*ir.Func)
}

// Early ends with the pass that learns which stack slots may be promoted.
var Early = []Pass{
	{"simplify", false, simplify},
	{"flow", false, flow},
	{"number", false, number},
	{"prove", false, prove},
}

// Late takes a function the rest of the way.
var Late = []Pass{
	{"divide", false, divide},
	{"guess", false, guess},
	{"narrow", false, narrow},
	{"simplify", false, simplify},
	{"flow", false, flow},
	{"select", false, selects},
	{"unroll", false, unroll},
	{"simplify", false, simplify},
	{"lower", true, lower},
	{"simplify", false, simplify},
	{"hoist", false, hoist},
	{"number", false, number},
	{"bytes", false, combineBytes},
	{"sink", false, sink},
	{"budget", true, budget},
}

// Run applies the pass to a tidy function, and leaves it tidy.
func (p Pass) Run(f *ir.Func) {
	p.run(f)
	Tidy(f)
}

// Tidy removes what cannot run or is not used, and brings the analyses up to date.
func Tidy(f *ir.Func) {
	f.Analyze()
	removeTrivialPhis(f)
	f.RemoveDead()
}

// removeTrivialPhis replaces each phi that merges only one value, and perhaps
// itself. One round is needed for each level of nesting; past a few, a phi that
// is left costs only a move.
func removeTrivialPhis(f *ir.Func) {
	const rounds = 12
	for round, changed := 0, true; changed && round < rounds; round++ {
		changed = false
		for _, b := range f.Blocks {
			for _, phi := range b.Phis {
				if only := onlyArgument(phi); only != nil {
					phi.Replace(only)
					changed = true
				}
			}
		}
	}
}

func onlyArgument(phi *ir.Value) (only *ir.Value) {
	if phi.Op != ir.Phi {
		return nil
	}
	for _, arg := range phi.Args {
		if arg = arg.Resolved(); arg != phi && arg != only {
			if only != nil {
				return nil
			}
			only = arg
		}
	}
	return only
}
