package loader

import (
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/object"
)

// Relocate makes the code suit the layout that a kernel gives its types (CO-RE).
// kernel may be nil: then flavours are resolved against the object's own types.
func (m *Manifest) Relocate(kernel *btf.Spec) {
	m.relocator.Kernel = kernel
	if m.Types == nil {
		return
	}
	for _, relocation := range m.Types.CORE {
		if flaw := m.relocator.Apply(m.Object.Code, relocation); flaw != nil {
			m.poison(flaw)
		}
	}
}

// Layout returns the struct, union, enum or typedef that the relocated code reads
// under a name: the kernel's if its types were given and have one, else the object's
// own full type, else its only flavour. It is nil if there is none. Once the object
// is loaded, Layout is safe for concurrent use.
func (m *Manifest) Layout(name string) btf.Type { return m.relocator.Layout(name) }

func (m *Manifest) poison(flaw *object.Flaw) {
	m.Object.Poison(flaw)
	m.alignMaps()
}

// Isolate finds the Flaws, and leaves valid code in which each program that has one
// faults at once. It comes after whatever else changes the code.
func (m *Manifest) Isolate() (err error) {
	m.Object, m.Flaws, err = m.Object.Isolate()
	m.alignMaps()
	return err
}

// NeedOneProgram returns the error of the first program, if every one has a flaw.
func (m *Manifest) NeedOneProgram() error {
	functions := make([]*object.Function, len(m.Programs))
	for i, p := range m.Programs {
		functions[i] = p.Function
	}
	if m.Flaws.StopAll(functions) {
		return m.Object.Refusal(m.Flaws.First(functions))
	}
	return nil
}

// alignMaps keeps Maps as long as Refs.
func (m *Manifest) alignMaps() {
	for len(m.Maps) < len(m.Object.Refs) {
		m.Maps = append(m.Maps, nil)
	}
}
