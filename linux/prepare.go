package linux

import (
	"errors"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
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

// apply chooses the programs, and fills in what the object leaves to its loader.
func (o *Options) apply(m *loader.Manifest) error {
	if err := m.Choose(o.Programs); err != nil {
		return err
	}
	for i := range m.Programs {
		if p := &m.Programs[i]; o.Type != ebpf.UnspecifiedProgram && o.Type != p.Type {
			p.Hook = abi.Hook{Type: o.Type}
		}
	}
	for name, entries := range o.MaxEntries {
		spec := m.Map(name)
		if spec == nil {
			return noSuchMap(name, m.MapNames())
		}
		spec.MaxEntries = entries
	}
	if o.KernelTypes != nil {
		if err := m.Relocate(o.KernelTypes); err != nil {
			return err
		}
	}
	return errors.Join(m.SetGlobals(o.Globals), m.SetKconfig(o.Kconfig), m.SetSymbols(o.Symbols))
}
