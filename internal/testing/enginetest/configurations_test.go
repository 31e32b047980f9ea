package enginetest

import (
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
)

// configurations returns every way to load a program that this platform has: the
// engines as users get them, then the compiler with its IR checked after each pass.
func configurations() []Configuration {
	all := Engines()
	add := func(name string, settings compiler.Settings) {
		settings.CheckIR = true
		all = append(all, Configuration{Name: name, Engine: bpfvm.Compiler, SetUp: func() func() {
			compiler.Override = &settings
			return func() { compiler.Override = nil }
		}})
	}
	add("all passes", compiler.Settings{})
	add("hardened", compiler.Settings{})
	all[len(all)-1].Hardened = true
	add("baseline processor", compiler.Settings{Baseline: true})
	add("no passes", compiler.Settings{Passes: []string{}})
	for _, pass := range compiler.PassNames() {
		add("only "+pass, compiler.Settings{Passes: []string{pass}})
	}
	// Most passes find little to do until the others have run, so leave each out as well.
	for i, pass := range compiler.PassNames() {
		add("without "+pass, compiler.Settings{Passes: slices.Delete(compiler.PassNames(), i, i+1)})
	}
	return slices.DeleteFunc(all, func(c Configuration) bool { return !c.Supported() })
}
