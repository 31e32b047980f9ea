package linux

import (
	"errors"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
)

// prepare returns the manifest of spec as options would have it loaded. It
// creates no maps and compiles nothing.
func prepare(spec *bpfvm.Spec, options *Options) (*loader.Manifest, error) {
	if spec == nil || object.Reveal((*object.Opaque)(spec)) == nil {
		return nil, errors.New("there is nothing to load: get a Spec from bpfvm.ReadFile or bpfvm.Parse")
	}
	m, err := loader.Read(object.Reveal((*object.Opaque)(spec)))
	if err != nil {
		return nil, err
	}
	return m, options.apply(m)
}

// apply is complete, for a load. A program that cannot be loaded is an error if it
// is asked for by name, or if no other can be. Otherwise it faults when it is run.
func (o *Options) apply(m *loader.Manifest) error {
	if err := o.complete(m); err != nil || o.Verify {
		return err // The verifier refuses any flaw, in its own terms.
	}
	var asked []*object.Function
	for _, name := range o.Programs {
		if p, err := loader.Find(m.Programs, name); err == nil {
			asked = append(asked, p.Function)
		}
	}
	if flaw := m.Flaws.First(asked); flaw != nil {
		return m.Object.Refusal(flaw)
	}
	return m.NeedOneProgram()
}

// complete chooses the programs, and fills in what the object leaves to its loader.
func (o *Options) complete(m *loader.Manifest) error {
	for i := range m.Programs {
		if p := &m.Programs[i]; o.Type != ebpf.UnspecifiedProgram && o.Type != p.Type {
			p.Hook = abi.Hook{Type: o.Type}
		}
	}
	if err := errors.Join(m.SetTargets(o.AttachTargets), o.completeMaps(m)); err != nil {
		return err
	}
	if err := m.Choose(o.Programs); err != nil {
		return err
	}
	m.Relocate(o.KernelTypes)
	o.resolveKfuncs(m)
	if err := errors.Join(m.SetGlobals(o.Globals), m.SetKconfig(o.Kconfig), m.SetSymbols(kernel.PlaceVariables(o.Symbols))); err != nil {
		return err
	}
	return m.Isolate()
}

func (o *Options) completeMaps(m *loader.Manifest) error {
	for _, name := range slices.Sorted(maps.Keys(o.MapSpecs)) {
		if err := m.Amend(name, o.MapSpecs[name]); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(o.MaxEntries)) {
		if err := m.SetMaxEntries(name, o.MaxEntries[name]); err != nil {
			return err
		}
	}
	return nil
}
