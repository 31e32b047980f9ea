package bpfvm

import (
	"context"
	"errors"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// Where programs see what they are given.
const (
	// InputAddress is that of the input's first byte. That of its last fits in 32 bits too.
	InputAddress = 0x1000_0000
	// ContextAddress is that of the memory given to [Runner.SetContextData].
	ContextAddress uint64 = 0x100_1000_0000
)

// A Program is a function of a [Module] that can be run. It is safe for concurrent use.
type Program struct {
	module *Module
	index  int
	entry  compiler.AtomicEntry
}

// Name returns the function's name.
func (p *Program) Name() string { return p.module.functions[p.index].Name }

// Run runs the program on input, in place, and returns r0. It does not allocate.
// If the sandbox stops the run, the error is a [*Fault], and the program can still be used.
func (p *Program) Run(input []byte) (uint64, error) {
	m := p.module.borrowMachine()
	r0, err := p.run(m, input)
	p.module.machines.Put(m)
	return r0, err
}

// RunContext is like Run, but stops with a fault once ctx is done.
func (p *Program) RunContext(ctx context.Context, input []byte) (uint64, error) {
	m := p.module.borrowMachine()
	r0, err := p.runContext(ctx, m, input)
	p.module.machines.Put(m)
	return r0, err
}

func (p *Program) run(m *sandbox.Machine, input []byte) (uint64, error) {
	// Many runs never leave native code, and this is all that they cost.
	entry := p.entry.Load()
	if entry == nil || m.Running || m.Observer != nil || uint64(len(input)) > sandbox.MaxRegionSize {
		return p.runSlowly(m, input)
	}
	if !entry.Bare {
		return p.runAttached(entry, m, input)
	}
	if entry.Start(m.Show(input)); m.Site != sandbox.Finished {
		return attachAndFinish(entry, m, slices.Clip(input)) // so that the capacity need not be saved
	}
	return m.Registers[0], nil
}

func attachAndFinish(entry *compiler.Entry, m *sandbox.Machine, input []byte) (uint64, error) {
	m.Attach(input)
	return finish(entry, m)
}

func (p *Program) runAttached(entry *compiler.Entry, m *sandbox.Machine, input []byte) (uint64, error) {
	if !entry.Accepts(m, len(input)) {
		return p.runSlowly(m, input)
	}
	m.Attach(input)
	if entry.Start(m.Show(input)); m.Site != sandbox.Finished {
		return finish(entry, m)
	}
	m.Detach()
	return m.Registers[0], nil
}

func finish(entry *compiler.Entry, m *sandbox.Machine) (uint64, error) {
	r0, err := entry.Code.Finish(m)
	return end(m, r0, err)
}

// runSlowly makes every run that does not start at an Entry, or says why there can be none.
func (p *Program) runSlowly(m *sandbox.Machine, input []byte) (uint64, error) {
	executable := p.module.executable.Load()
	switch {
	case executable == nil:
		return 0, ErrClosed
	case m.Running:
		return 0, errRunning
	case uint64(len(input)) > sandbox.MaxRegionSize:
		return 0, sandbox.CheckSize("the input", input)
	}
	m.Begin(input)
	r0, err := executable.run(m, p.index)
	return end(m, r0, err)
}

func end(m *sandbox.Machine, r0 uint64, err error) (uint64, error) {
	if m.End(); err != nil {
		return 0, conclude(m, err)
	}
	return r0, nil
}

func (p *Program) runContext(ctx context.Context, m *sandbox.Machine, input []byte) (uint64, error) {
	if m.Running {
		return 0, errRunning
	}
	m.Watch(ctx)
	defer m.Unwatch()
	if err := m.Canceled(); err != nil && p.module.executable.Load() != nil {
		m.Unwind(p.module.functions[p.index].Start)
		return 0, conclude(m, err)
	}
	return p.run(m, input)
}

// A Runner runs one program for one goroutine at a time. It is the fastest way
// to run, and the way to give runs more than an input.
type Runner struct {
	program *Program
	machine *sandbox.Machine
}

// NewRunner returns a Runner for the program. It needs no closing.
func (p *Program) NewRunner() *Runner {
	return &Runner{program: p, machine: sandbox.NewMachine(p.module.layout, p.module.scratch)}
}

var errRunning = errors.New("the Runner is already running, or a helper ended its goroutine: " +
	"use a Runner for each goroutine, and Program.Run from a helper")

// Run is like [Program.Run].
func (r *Runner) Run(input []byte) (uint64, error) {
	return r.program.run(r.machine, input)
}

// RunContext is like [Program.RunContext].
func (r *Runner) RunContext(ctx context.Context, input []byte) (uint64, error) {
	return r.program.runContext(ctx, r.machine, input)
}

// SetContextData sets the memory that r1 points to under [Options.ContextInR1],
// and that programs may read and write. It has no effect during a run.
func (r *Runner) SetContextData(data []byte) {
	if !r.machine.Running {
		r.machine.SetContextBytes(data)
	}
}

// SetHost sets what [Call.Host] gives to helpers.
func (r *Runner) SetHost(value any) {
	r.machine.SetHost(value)
	if driver, ok := value.(compiler.Driver); ok {
		driver.Drive(r.machine, finish)
	}
}

// SetLane chooses which copy of an array [Map] look-ups find, as the processor
// does for Linux's per-CPU arrays. A map with fewer copies uses its last. It has
// no effect during a run.
func (r *Runner) SetLane(lane uint32) {
	if !r.machine.Running {
		r.machine.CPU = uint64(lane)
	}
}
