package bpfvm

import (
	"context"
	"errors"
	"fmt"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A Helper is a Go function that programs can call.
type Helper struct {
	// Name is what faults and traces call it.
	Name string

	// Func returns r0. If it fails or panics, the run ends with a [*Fault] that
	// wraps the cause. It is called on the goroutine that runs the program.
	Func func(*Call) (uint64, error)

	// MovesInput allows [Call.SetInput], and TailCalls allows [Call.TailCall].
	// Code that can call such a helper is compiled to expect it.
	MovesInput, TailCalls bool

	// LooksUp lets the runtime answer without calling Func when r1 is a [Map] that
	// has Entries or Find. The result is the address of the value for the key that
	// r2 points to, or 0 if there is none. An array's key is its 32-bit index.
	LooksUp bool
}

func (h Helper) bind() *sandbox.Helper {
	return &sandbox.Helper{
		Name: h.Name, MovesInput: h.MovesInput, TailCalls: h.TailCalls, LooksUp: h.LooksUp,
		Func: sandbox.HelperFunc(h.Func),
	}
}

// A Call is a helper's view of the run that called it. Neither it nor the slices
// that it returns may be used after the helper has returned.
//
// A method that is given a bad guest address returns an error. A helper that
// returns that error, wrapped or not, ends the run with the matching [FaultKind].
type Call sandbox.Guest

func (c *Call) machine() *sandbox.Machine { return (*sandbox.Guest)(c).Machine() }

// Arg returns one of the five arguments. Arg(0) is r1.
func (c *Call) Arg(i int) uint64 { return c.machine().Registers[1:6][i] }

// Context returns the context given to RunContext, or else [context.Background].
func (c *Call) Context() context.Context { return c.machine().Context() }

// Host returns the value given to [Runner.SetHost].
func (c *Call) Host() any { return c.machine().Host }

// Readable returns the size bytes at a guest address, if the program could read
// them. They are not copied, and must not be changed.
func (c *Call) Readable(address, size uint64) ([]byte, error) {
	return c.machine().Bytes(address, size, sandbox.Read)
}

// Writable returns the size bytes at a guest address, if the program could write them.
func (c *Call) Writable(address, size uint64) ([]byte, error) {
	m := c.machine()
	memory, err := m.Bytes(address, size, sandbox.Write)
	if m.Observer != nil {
		m.Observer.MayWrite(m, address, memory)
	}
	return memory, err
}

// CString is like Readable for the bytes before the next NUL, or the first limit of them.
func (c *Call) CString(address, limit uint64) ([]byte, error) {
	return c.machine().CString(address, limit)
}

// Charge spends n instructions of the run's budget, so that a program cannot buy
// unbounded work through a helper. After an error the run ends, whatever the helper returns.
func (c *Call) Charge(n uint64) error { return c.machine().Charge(n) }

// Map returns the map that a handle stands for.
func (c *Call) Map(handle uint64) (*Map, error) {
	host, err := c.machine().Map(handle)
	m, _ := host.(*Map)
	return m, err
}

// MapHandle returns a handle to m that is good until the run ends.
func (c *Call) MapHandle(m *Map) (uint64, error) {
	if m == nil {
		return 0, errors.New("MapHandle needs a map, not nil")
	}
	added := sandbox.AddedMap{Host: m}
	if native, ok := m.Host.(sandbox.NativeMap); ok {
		added.Native = native.NativeMap()
	}
	return c.machine().AddMap(added)
}

// Lend lets the program read and write data until the run ends, and returns its
// guest address. Lending the same bytes again gives the same address. Faults
// call the memory by name.
func (c *Call) Lend(name string, data []byte) (uint64, error) {
	return c.machine().Lend(name, data, false)
}

// LendReadOnly is like Lend, but the program cannot write data.
func (c *Call) LendReadOnly(name string, data []byte) (uint64, error) {
	return c.machine().Lend(name, data, true)
}

// Release takes back the memory that was lent at address early, and reports whether there was any.
func (c *Call) Release(address uint64) bool { return c.machine().Release(address) }

// Input returns the run's input.
func (c *Call) Input() []byte { return c.machine().Input() }

// SetInput replaces the input for the rest of the run. It stays at [InputAddress].
// The helper must have MovesInput set.
func (c *Call) SetInput(input []byte) error { return c.machine().MoveInput(input) }

// Invoke calls the program's function at a code address with up to five
// arguments, on the same budget. After an error the run ends, whatever the helper returns.
func (c *Call) Invoke(function uint64, args ...uint64) (uint64, error) {
	if len(args) > 5 {
		return 0, fmt.Errorf("a function takes at most 5 arguments, not %d", len(args))
	}
	return c.machine().Invoke(function, args)
}

// TailCall runs p, which may be of another module, on this run's input, context
// data and budget, and returns its r0. The function that called the helper then
// returns at once, with the helper's result. The helper must have TailCalls set.
// After a fault in p the run ends, whatever the helper returns.
func (c *Call) TailCall(p *Program) (uint64, error) {
	executable := p.module.executable.Load()
	if executable == nil {
		return 0, ErrClosed
	}
	if executable.compiled != nil {
		c.machine().Admit(p.module.layout, p.module.scratch)
	}
	next := p.module.borrowMachine()
	r0, err := c.machine().TailCall(next, func(m *sandbox.Machine) (uint64, error) { return executable.run(m, p.index) })
	p.module.machines.Put(next)
	return r0, err
}
