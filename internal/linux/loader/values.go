package loader

import (
	"fmt"
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
)

// Global returns the global with a name, or a whole data section as one.
func (m *Manifest) Global(name string) (object.Global, error) {
	if g, ok := m.Object.Global(name); ok {
		return g, nil
	}
	return object.Global{}, fmt.Errorf("there is no global named %q%s", name, usertext.Suggest(name, slices.Values(m.Object.GlobalNames())))
}

// IsMetadata reports whether a data section holds notes for libxdp, and no variables.
func IsMetadata(section string) bool {
	return section == ".xdp_run_config" || section == "xdp_metadata"
}

// SetGlobals gives globals their first values.
func (m *Manifest) SetGlobals(values map[string]any) error {
	own := map[int]bool{}
	// In order of name, a section comes before the globals in it.
	for _, name := range slices.Sorted(maps.Keys(values)) {
		g, err := m.Global(name)
		if err != nil {
			return err
		}
		data, err := marshal.Bytes(values[name], g.Size, m.Object.ByteOrder)
		if err != nil {
			return fmt.Errorf("global %s: %w", name, err)
		}
		ref := &m.Object.Refs[g.Ref]
		if !own[g.Ref] {
			ref.Contents, own[g.Ref] = ref.Bytes(0, ref.Size), true
		}
		copy(ref.Contents[g.Offset:], data)
	}
	return nil
}
