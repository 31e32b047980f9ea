// Package loader works out what an object asks of Linux: the type of each
// program, the definition of each map, and the values that a loader fills in. It
// creates nothing, so loading, verifying and inspecting all start here.
package loader

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Manifest is an object and what it declares.
type Manifest struct {
	// Object has its own Code and Refs, which the manifest's methods change.
	Object *object.Object
	// Types is nil without BTF.
	Types    *object.Types
	Programs []Program
	// Maps is indexed like Object.Refs, and is nil where a Ref is not a map. In
	// Contents, a string stands for the map or program of that name.
	Maps []*ebpf.MapSpec
	// Flaws says which programs cannot be loaded, once Isolate has been called.
	Flaws object.Flaws

	relocator core.Relocator
}

// A Program is a function that Linux can run, and where it is meant to run.
type Program struct {
	*object.Function
	abi.Hook
}

// Read returns the manifest of o, which it does not change.
func Read(o *object.Object) (*Manifest, error) {
	m := &Manifest{Object: o.Clone(), relocator: core.Relocator{Order: o.ByteOrder}}
	var err error
	if m.Types, err = o.Types(); err == nil {
		m.relocator.Own = m.Types.Spec
	} else if o.NeedsTypes {
		return nil, err
	}
	guess := m.typeByHelpers()
	for _, f := range m.Object.Programs() {
		m.Programs = append(m.Programs, Program{f, m.hookOf(f, guess)})
	}
	m.protectData()
	if err := m.readMaps(); err != nil {
		return m, err
	}
	m.readStructOps()
	return m, nil
}

// protectData goes by the names of sections, as loaders do, whatever their flags say.
func (m *Manifest) protectData() {
	for i := range m.Object.Refs {
		switch ref := &m.Object.Refs[i]; {
		case ref.Kind != object.Data, strings.HasPrefix(ref.Name, ".data.rel.ro"):
		case strings.HasPrefix(ref.Name, ".rodata"):
			ref.ReadOnly = true
		case strings.HasPrefix(ref.Name+".", ".data."), strings.HasPrefix(ref.Name+".", ".bss."):
			ref.ReadOnly = false
		}
	}
}

// Declares reports whether an object has a map, an extern or a section that only Linux gives a meaning.
func Declares(o *object.Object) bool {
	return slices.ContainsFunc(o.Refs, func(r object.Ref) bool {
		return r.Kind == object.Map || r.Section == ".kconfig" || r.Section == ".ksyms"
	}) ||
		slices.ContainsFunc(o.Functions, func(f object.Function) bool { return abi.HookOf(f.Section).Type != ebpf.UnspecifiedProgram })
}

// Choose keeps the programs named, by function or by section, and those that the
// object's program arrays start with. Without names it keeps what libbpf would:
// functions in .text count only if there are no others.
func (m *Manifest) Choose(names []string) error {
	wanted := map[string]bool{}
	for _, name := range names {
		p, err := Find(m.Programs, name)
		if err != nil {
			return err
		}
		wanted[p.Name] = true
	}
	if len(names) == 0 {
		for _, p := range candidates(m.Programs) {
			wanted[p.Name] = true
		}
	}
	for _, spec := range m.Maps {
		if spec == nil || spec.Type != ebpf.ProgramArray {
			continue
		}
		for _, entry := range spec.Contents {
			if name, ok := entry.Value.(string); ok {
				wanted[name] = true
			}
		}
	}
	m.Programs = slices.DeleteFunc(m.Programs, func(p Program) bool { return !wanted[p.Name] })
	return nil
}

// candidates returns the programs that have a section of their own, or else all.
func candidates(programs []Program) []Program {
	own := slices.DeleteFunc(slices.Clone(programs), func(p Program) bool { return !HasOwnSection(p.Function) })
	if len(own) == 0 {
		return programs
	}
	return own
}

// HasOwnSection reports whether a function is outside .text, as Linux's programs are.
func HasOwnSection(f *object.Function) bool { return f.Section != "" && !f.InText() }

// Find returns the program with a name, or the only one in a section of that
// name. The empty name picks the only program.
func Find(programs []Program, name string) (Program, error) {
	if i := slices.IndexFunc(programs, func(p Program) bool { return p.Name == name }); i >= 0 {
		return programs[i], nil
	}
	choices := candidates(programs)
	var names []string
	var matches []Program
	for _, p := range choices {
		names = append(names, p.Name)
		if name == "" || strings.TrimPrefix(p.Section, "?") == strings.TrimPrefix(name, "?") {
			matches = append(matches, p)
		}
	}
	if len(matches) != 1 {
		return Program{}, object.CannotChoose(name, names, len(matches) > 1)
	}
	return matches[0], nil
}

// Map returns the definition of the map with a name, or nil.
func (m *Manifest) Map(name string) *ebpf.MapSpec {
	for _, spec := range m.Maps {
		if spec != nil && spec.Name == name {
			return spec
		}
	}
	return nil
}

// MapNames returns the names of the maps, in the order of their definitions.
func (m *Manifest) MapNames() (names []string) {
	for _, spec := range m.Maps {
		if spec != nil {
			names = append(names, spec.Name)
		}
	}
	return names
}

// HelpersCalled returns the numbers of the helpers that the code may call, in order.
func (m *Manifest) HelpersCalled() []int32 {
	called := DirectCalls(m.Object.Code)
	// Unoptimised code calls helpers through registers.
	if slices.ContainsFunc(m.Object.Code, func(ins isa.Instruction) bool { return ins.Opcode == object.OpcodeCallRegister }) {
		for id := range int32(object.LastHelper) {
			called[id+1] = true
		}
	}
	return slices.Sorted(maps.Keys(called))
}

// DirectCalls returns the helpers that code calls by number.
func DirectCalls(code []isa.Instruction) map[int32]bool {
	called := map[int32]bool{}
	for _, ins := range code {
		if ins.Opcode == object.OpcodeCall && ins.Src == 0 {
			called[ins.Imm] = true
		}
	}
	return called
}

// HelperName returns Linux's name for a helper, or one like "helper_1000" if it has none.
func HelperName(id int32) string { return cmp.Or(object.HelperName(id), fmt.Sprint("helper_", id)) }

// VariableType returns the type of a global, a map or an extern, or nil if BTF does not say.
func (m *Manifest) VariableType(name string) btf.Type {
	var found []*btf.Var
	for _, t := range core.Named(m.relocator.Own, core.EssentialName(name)) {
		if v, ok := t.(*btf.Var); ok && v.Name == name {
			found = append(found, v)
		}
	}
	// In a linked object, static variables may share a name with each other and with one that is not static.
	if len(found) > 1 {
		found = slices.DeleteFunc(found, func(v *btf.Var) bool { return v.Linkage == btf.StaticVar })
	}
	if len(found) != 1 {
		return nil
	}
	return found[0].Type
}
