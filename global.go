package bpfvm

import (
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A Global is a variable that a module's programs share with each other and with
// the host. Get and Set are not atomic with respect to running programs.
type Global struct {
	name     string
	data     []byte
	readOnly bool
	order    binary.ByteOrder
}

// Global returns the global with a name, or a whole data section such as ".bss".
func (m *Module) Global(name string) (*Global, error) {
	o := m.layout.Object
	if g, ok := o.Global(name); ok {
		section := m.layout.Static(m.data[g.Ref])
		return &Global{name, section.Data[g.Offset:][:g.Size], section.ReadOnly, o.ByteOrder.Binary()}, nil
	}
	if len(o.Globals) == 0 {
		return nil, fmt.Errorf("there is no global named %q: the module has none", name)
	}
	return nil, fmt.Errorf("there is no global named %q: choose from %s", name, strings.Join(o.GlobalNames(), ", "))
}

func (m *Module) initialize(values map[string]any) error {
	// In order of name, a section comes before the globals in it.
	for _, name := range slices.Sorted(maps.Keys(values)) {
		global, err := m.Global(name)
		if err != nil {
			return err
		}
		if err := global.set(values[name]); err != nil {
			return err
		}
	}
	return nil
}

// Size returns the global's size in bytes.
func (g *Global) Size() int { return len(g.data) }

// Get copies the global into out: a pointer to a value of fixed size, or a slice
// of them, as [binary.Decode] takes. The sizes must match.
func (g *Global) Get(out any) (err error) {
	if err := g.fits(out); err != nil {
		return err
	}
	defer func() {
		// encoding/binary panics on a field that it cannot set.
		if recover() != nil {
			err = fmt.Errorf("cannot read %s into a %T: its fields must be exported, or named _", g.name, out)
		}
	}()
	if _, err := binary.Decode(g.data, g.order, out); err != nil {
		return fmt.Errorf("cannot read %s into a %T: pass a pointer", g.name, out)
	}
	return nil
}

// Set copies value, which must be of the global's size, into the global.
func (g *Global) Set(value any) error {
	if g.readOnly {
		return fmt.Errorf("%s is read-only once loaded: set it in Options.Globals", g.name)
	}
	return g.set(value)
}

func (g *Global) set(value any) error {
	if err := g.fits(value); err != nil {
		return err
	}
	_, err := binary.Encode(g.data, g.order, value)
	return err
}

func (g *Global) fits(value any) error {
	size := -1
	if value != nil {
		size = binary.Size(value)
	}
	switch {
	case size < 0:
		return fmt.Errorf("%s needs a value of fixed size, such as a uint32 or a []byte, not a %T", g.name, value)
	case size != len(g.data):
		return fmt.Errorf("%s has %d bytes, but this %T has %d", g.name, len(g.data), value, size)
	}
	return nil
}
