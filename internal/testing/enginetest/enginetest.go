// Package enginetest holds the engines to one behaviour.
//
// [Compare] runs a program from progen on the traced interpreter, which is the
// reference, and then under each [Configuration]. They must agree on r0, on all
// memory, on every helper call and on the fault, and keep to the budget's licence.
//
// To search for longer than the tests do, or to repeat one program:
//
//	go test ./internal/testing/enginetest -run Generated -duration 20m -timeout 0
//	go test ./internal/testing/enginetest -run Generated -seed 1234 -programs 1
//	go test ./internal/testing/enginetest -run Fuzz -fuzz Engines -fuzzminimizetime 0
//
// A mismatch is shrunk and printed. Save it under testdata, and it is replayed from then on.
package enginetest

import (
	"errors"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

// A Configuration is a way to load a program.
type Configuration struct {
	Name     string
	Engine   bpfvm.Engine
	Hardened bool
	// SetUp, if set, is called before each load, and what it returns after it.
	SetUp func() (undo func())
}

// Load is [bpfvm.Load] under the configuration.
func (c Configuration) Load(spec *bpfvm.Spec, options bpfvm.Options) (*bpfvm.Module, error) {
	if c.SetUp != nil {
		defer c.SetUp()()
	}
	options.Engine, options.Hardened = c.Engine, c.Hardened
	return bpfvm.Load(spec, &options)
}

// Supported reports whether the platform has the configuration's engine.
func (c Configuration) Supported() bool {
	_, err := c.Load(bpfvm.NewSpec(asm.MustAssemble("exit"), isa.LittleEndian), bpfvm.Options{})
	return !errors.Is(err, errors.ErrUnsupported)
}

// Engines returns each engine as users get it.
func Engines() []Configuration {
	return []Configuration{{Name: "interpreter", Engine: bpfvm.Interpreter}, {Name: "compiler", Engine: bpfvm.Compiler}}
}

// Each runs a subtest for each of the Engines, and skips one that the platform lacks.
func Each(t *testing.T, test func(*testing.T, bpfvm.Engine)) {
	t.Helper()
	for _, c := range Engines() {
		t.Run(c.Name, func(t *testing.T) {
			if !c.Supported() {
				t.Skip("this platform has no", c.Name)
			}
			test(t, c.Engine)
		})
	}
}
