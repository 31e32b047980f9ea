package compiler

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/passes"
)

// Settings let tests vary how code is compiled. The zero value is what users get.
type Settings struct {
	// Passes, unless nil, names the only optional passes that run.
	Passes []string
	// CheckIR panics if a pass leaves the IR malformed.
	CheckIR bool
	// Baseline uses no extension of the processor's instruction set.
	Baseline bool
	// Observe is shown each function after each step.
	Observe func(after string, f *ir.Func)
	// Served is called whenever the code has returned to Go to be served.
	Served func()
}

// Override applies to every compilation, if a test sets it.
var Override *Settings

// The optimisations that are not in the passes package.
const (
	inline  = "inline"
	bodies  = "bodies"
	version = "version"
)

// PassNames returns the names of the optional passes.
func PassNames() []string {
	names := []string{inline, bodies, version}
	for _, pass := range slices.Concat(passes.Early, passes.Late) {
		if !pass.Required && !slices.Contains(names, pass.Name) {
			names = append(names, pass.Name)
		}
	}
	return names
}

func (s *Settings) enabled(pass string) bool {
	return s.Passes == nil || slices.Contains(s.Passes, pass)
}
