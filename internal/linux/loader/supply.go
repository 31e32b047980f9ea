package loader

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/object"
)

// This file has what a loader's own code does between opening an object and loading it.

// SetTargets gives programs, by name, what they attach to.
func (m *Manifest) SetTargets(targets map[string]string) error {
	for _, name := range slices.Sorted(maps.Keys(targets)) {
		i := slices.IndexFunc(m.Programs, func(p Program) bool { return p.Name == name })
		if i < 0 {
			var names []string
			for _, p := range m.Programs {
				names = append(names, p.Name)
			}
			return fmt.Errorf("there is no program named %q to give an attach target%s", name, usertext.Suggest(name, slices.Values(names)))
		}
		if targets[name] == "" {
			return fmt.Errorf("the attach target of %s is empty: name a function", name)
		}
		m.Programs[i].Target = targets[name]
	}
	return nil
}

// SetMaxEntries changes the size of the map with a name.
func (m *Manifest) SetMaxEntries(name string, entries uint32) error {
	spec := m.Map(name)
	if spec == nil {
		return m.noSuchMap(name)
	}
	spec.MaxEntries = entries
	roundRing(spec)
	return nil
}

func (m *Manifest) noSuchMap(name string) error {
	return fmt.Errorf("there is no map named %q%s", name, usertext.Suggest(name, slices.Values(m.MapNames())))
}

// Amend changes the definition of the map with a name, by the fields of changes that are set.
// To libbpf a data section is a map too, whose one value can be resized.
func (m *Manifest) Amend(name string, changes *ebpf.MapSpec) (err error) {
	section := slices.IndexFunc(m.Object.Refs, func(r object.Ref) bool { return r.Kind == object.Data && r.Name == name })
	switch spec := m.Map(name); {
	case spec == nil && section < 0:
		return m.noSuchMap(name)
	case changes == nil:
		err = errors.New("its MapSpec is nil")
	case spec != nil:
		err = amend(spec, changes)
	default:
		err = m.resize(section, changes)
	}
	if err != nil {
		return fmt.Errorf("map %s: %w", name, err)
	}
	return nil
}

func amend(spec, changes *ebpf.MapSpec) error {
	// A type of another size no longer describes the entries.
	if changes.KeySize != 0 && changes.KeySize != spec.KeySize {
		spec.Key, spec.KeySize = nil, changes.KeySize
	}
	if changes.ValueSize != 0 && changes.ValueSize != spec.ValueSize {
		spec.Value, spec.ValueSize = nil, changes.ValueSize
	}
	spec.Type, spec.MaxEntries, spec.Flags = cmp.Or(changes.Type, spec.Type), cmp.Or(changes.MaxEntries, spec.MaxEntries), cmp.Or(changes.Flags, spec.Flags)
	roundRing(spec)
	switch inner := changes.InnerMap; {
	case inner == nil:
		return nil
	case !abi.Map(spec.Type).Has(abi.HoldsMaps):
		return fmt.Errorf("a map of type %s has no inner map", abi.MapName(spec.Type))
	case inner.InnerMap != nil || abi.Map(inner.Type).Has(abi.HoldsMaps):
		return errors.New("maps can be nested only one deep")
	case spec.InnerMap != nil && cmp.Or(inner.Type, spec.InnerMap.Type) == spec.InnerMap.Type:
		own := *spec.InnerMap // which another map, or the caller's CollectionSpec, may share
		spec.InnerMap = &own
	case inner.Type == ebpf.UnspecifiedMap:
		return errors.New("its inner map needs a type")
	default:
		spec.InnerMap = &ebpf.MapSpec{Key: inner.Key, KeySize: inner.KeySize, Value: inner.Value, ValueSize: inner.ValueSize}
	}
	return amend(spec.InnerMap, changes.InnerMap)
}

// resize changes the size of a data section, and of the global that ends it.
func (m *Manifest) resize(section int, changes *ebpf.MapSpec) error {
	ref := &m.Object.Refs[section]
	if changes.Type != 0 || changes.KeySize|changes.MaxEntries|changes.Flags != 0 || changes.InnerMap != nil || changes.ValueSize == 0 {
		return errors.New("it is a data section, so only the size of its value can be given")
	}
	others := 0
	for _, r := range m.Object.Refs {
		others += r.Size
	}
	if room := object.MaxDataSize - (others - ref.Size); int64(changes.ValueSize) > int64(room) {
		return fmt.Errorf("%d bytes take the object's data past the limit of %d", changes.ValueSize, object.MaxDataSize)
	}
	size, globals := int(changes.ValueSize), slices.Clone(m.Object.Globals)
	for i := range globals {
		switch g := &globals[i]; {
		case g.Ref != section:
		case g.Offset+g.Size == ref.Size && g.Offset < size:
			g.Size = size - g.Offset
		case g.Offset+g.Size > size:
			return fmt.Errorf("%d bytes leave no room for %s", size, g.Name)
		}
	}
	if slices.ContainsFunc(ref.Pointers, func(p object.Pointer) bool { return p.Offset+object.PointerSize > size }) {
		return fmt.Errorf("%d bytes leave no room for its pointers", size)
	}
	ref.Size, ref.Contents, m.Object.Globals = size, ref.Contents[:min(size, len(ref.Contents))], globals
	return nil
}
