package loader

import (
	"strings"

	"github.com/cilium/ebpf/btf"
)

// essentialName returns a name without its flavour: "task_struct" for "task_struct___old".
func essentialName(name string) string {
	for i := len(name) - 4; i > 0; i-- {
		if strings.HasPrefix(name[i:], "___") && name[i-1] != '_' && name[i+3] != '_' {
			return name[:i]
		}
	}
	return name
}

// Layout returns the struct, union, enum or typedef that the relocated code reads
// under a name: the kernel's if its types were given, else the object's own full
// type, else its only flavour. It is nil if there is none. Once the object is
// loaded, Layout is safe for concurrent use.
func (m *Manifest) Layout(name string) btf.Type {
	name = essentialName(name)
	if m.kernel != nil {
		types, _ := m.kernel.AnyTypesByName(name)
		if t := firstDefinition(types); t != nil {
			return t
		}
	}
	if m.Types == nil {
		return nil
	}
	types, _ := m.Types.Spec.AnyTypesByName(name)
	if t := firstDefinition(types); t != nil {
		return t
	}
	var flavours []btf.Type
	for t, err := range m.Types.Spec.All() {
		if err == nil && isDefinition(t) && essentialName(t.TypeName()) == name {
			flavours = append(flavours, t)
		}
	}
	if len(flavours) != 1 {
		return nil
	}
	return flavours[0]
}

func firstDefinition(types []btf.Type) btf.Type {
	for _, t := range types {
		if isDefinition(t) {
			return t
		}
	}
	return nil
}

func isDefinition(t btf.Type) bool {
	switch t.(type) {
	case *btf.Struct, *btf.Union, *btf.Enum, *btf.Typedef:
		return true
	}
	return false
}
