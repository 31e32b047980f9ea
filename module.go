package bpfvm

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// ErrClosed is returned by a run that starts after [Module.Close].
var ErrClosed = errors.New("the module is closed")

// A Module is a loaded [Spec]: programs that are ready to run, and the globals
// that they share. It is safe for concurrent use.
type Module struct {
	layout    *sandbox.Layout
	functions []*object.Function // parallel to programs
	programs  []*Program
	byName    programIndex
	data      map[int]sandbox.Slot // by Ref
	engine    Engine
	scratch   int // bytes that the engine needs in each machine

	// A run holds the executable that it loads from here, so Close needs no lock
	// and runs share no counter: the code goes when the last reference does.
	executable atomic.Pointer[executable]
	machines   sync.Pool
}

// Load validates spec, binds it to what options supplies, and compiles it.
// options may be nil. A fault in the code is reported as an [*isa.Error], unless
// [Options.Programs] names only programs that cannot reach it.
func Load(spec *Spec, options *Options) (*Module, error) {
	if spec == nil || spec.linked() == nil {
		return nil, errors.New("there is nothing to load: get a Spec from ReadFile, Parse or NewSpec")
	}
	if options == nil {
		options = &Options{}
	}
	module, err := load(spec, options)
	return module, spec.linked().Locate(err)
}

var lastModule atomic.Uint64

func load(spec *Spec, options *Options) (*Module, error) {
	platform := object.PlatformOf((*object.Opaque)(spec))
	o, flaws, err := check(spec.linked())
	if err != nil {
		return nil, err
	}
	m := &Module{layout: &sandbox.Layout{
		ID: lastModule.Add(1), Platform: platform,
		Object: o, Callbacks: map[int]sandbox.Frame{}, Budget: cmp.Or(options.Budget, DefaultBudget),
		ContextInR1: options.ContextInR1, ReadOnlyInput: options.ReadOnlyInput, Hardened: options.Hardened,
	}}
	entries, err := m.choosePrograms(options.Programs)
	if err != nil {
		return nil, err
	}
	// A platform has made up its own mind about flaws, and may want only the maps.
	if platform == nil {
		if err := m.refuse(flaws, options.Programs); err != nil {
			return nil, err
		}
	}
	if options.Groups != 0 {
		if err := isa.CheckGroups(o.Code, options.Groups); err != nil {
			return nil, err
		}
	}
	if options.Check != nil {
		if err := options.Check(spec); err != nil {
			return nil, err
		}
	}
	host := newBinder(m.layout, options)
	if err := host.bindData(); err != nil {
		return nil, err
	}
	m.data = host.data
	if err := m.initialize(options.Globals); err != nil {
		return nil, err
	}
	linked, err := link.Link(m.layout, entries, host)
	if err != nil {
		return nil, err
	}
	if err := m.prepare(linked, options); err != nil {
		return nil, err
	}
	return m, nil
}

func check(o *object.Object) (*object.Object, object.Flaws, error) {
	if o.ByteOrder > isa.BigEndian {
		return nil, nil, fmt.Errorf("there is no byte order %d", uint8(o.ByteOrder))
	}
	if len(o.Code) > object.MaxInstructions {
		return nil, nil, fmt.Errorf("the code has %d instructions, but the limit is %d", len(o.Code), object.MaxInstructions)
	}
	return o.Isolate()
}

// refuse returns the flaw that stops the load: one that the programs named can reach or, without names, any.
func (m *Module) refuse(flaws object.Flaws, names []string) error {
	flaw := flaws.First(m.functions)
	switch {
	case len(m.layout.Object.Functions) == 0:
		return object.ErrNoCode
	case len(names) == 0 && len(flaws) > 0:
		flaw = flaws[slices.Min(slices.Collect(maps.Keys(flaws)))]
	case flaw == nil:
		return nil
	}
	return &isa.Error{Index: flaw.Index, Reason: flaw.Error()}
}

// choosePrograms creates the programs named, or all, and returns their entries.
func (m *Module) choosePrograms(names []string) ([]int, error) {
	all := m.layout.Object.Programs()
	if len(names) == 0 {
		m.functions = all
	}
	index, chosen := indexPrograms(all), make([]bool, len(all))
	for _, name := range names {
		i, err := index.find(all, name)
		if err != nil {
			return nil, err
		}
		if !chosen[i] {
			m.functions, chosen[i] = append(m.functions, all[i]), true
		}
	}
	m.byName = indexPrograms(m.functions)
	var entries []int
	for i, f := range m.functions {
		m.programs = append(m.programs, &Program{module: m, index: i})
		entries = append(entries, f.Start)
	}
	return entries, nil
}

// Program returns the program with a name, or the only one in a section of that
// name. The empty name picks the module's only program, or else the only one
// that has a section of its own.
func (m *Module) Program(name string) (*Program, error) {
	i, err := m.byName.find(m.functions, name)
	if err != nil {
		return nil, err
	}
	return m.programs[i], nil
}

// Engine returns the engine that runs the module's programs. It is never [Auto].
func (m *Module) Engine() Engine { return m.engine }

// Close gives up the module's code, whose memory returns to the system at the next
// garbage collection. Runs in progress go on; later ones fail with [ErrClosed].
// The error is always nil.
func (m *Module) Close() error {
	m.executable.Store(nil)
	m.layout.Closed.Store(true)
	for _, p := range m.programs {
		p.entry.Store(nil)
	}
	return nil
}

// borrowMachine returns a machine for one run. Return it to m.machines afterwards.
func (m *Module) borrowMachine() *sandbox.Machine {
	if machine, ok := m.machines.Get().(*sandbox.Machine); ok {
		return machine
	}
	return sandbox.NewMachine(m.layout, m.scratch)
}
