package rules

import (
	"errors"
	"slices"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/proof"
)

const mapSpecsFix = `give what its loader would in Options.MapSpecs, or under "map_specs" in the file of --setup`

// mapType returns the type of a handle to a map.
func mapType(name string, spec *ebpf.MapSpec) *proof.Type {
	m := &proof.Map{
		Name: name, Kind: abi.MapName(spec.Type),
		Key: &proof.Type{Name: "a key of " + name, Size: int(spec.KeySize), ReadOnly: true},
		Value: &proof.Type{
			Name: "a value of " + name, Size: int(spec.ValueSize), Reserved: reservedIn(spec.Value, 0),
			ReadOnly: spec.Flags&abi.ReadOnlyProg != 0, WriteOnly: spec.Flags&abi.WriteOnlyProg != 0,
		},
	}
	m.Found = proof.Shape{Kind: proof.Memory, Type: m.Value}
	switch kind := abi.Map(spec.Type); {
	case kind.Storage == abi.Array:
		m.Dense = spec.MaxEntries
	case kind.Has(abi.HoldsDevices):
		m.Value.ReadOnly = true
	case spec.Type == ebpf.XSKMap:
		m.Found = objectOf(xdpSocket)
	case kind.Has(abi.HoldsSockets):
		m.Value, m.Found = fullSocket, objectOf(fullSocket)
	case kind.Has(abi.HoldsMaps):
		inner := &proof.Type{Name: "a map in " + name, Map: &proof.Map{}}
		if spec.InnerMap != nil {
			inner = mapType(inner.Name, spec.InnerMap)
			if spec.InnerMap.Flags&abi.InnerMap != 0 {
				inner.Map.Dense = 0
			}
		}
		m.Found = proof.Shape{Kind: proof.MapHandle, Type: inner}
	}
	handle := &proof.Type{Name: name, Map: m}
	if m.Value != fullSocket {
		m.Value.Owner = handle
	}
	return handle
}

// flawIn says why Linux would not create a map. An object may leave the number of
// entries to its loader, and the depth of a stack trace.
func flawIn(spec *ebpf.MapSpec) error {
	err := mapstore.Check(mapstore.Complete(spec, 1))
	if errors.Is(err, mapstore.ErrUnsized) || spec.Type == ebpf.StackTrace && spec.ValueSize == 0 {
		return nil
	}
	return err
}

// holdsLockOrTimer reports whether t, or a value of the map t, does.
func holdsLockOrTimer(t *proof.Type) bool {
	if t.Map != nil {
		t = t.Map.Value
	}
	return slices.ContainsFunc(t.Reserved, func(r proof.Reserved) bool { return r.For == proof.ArgLock || r.For == proof.ArgTimer })
}

// suitsMap checks that a map is of one of some types, and if the helper changes it, that programs may.
func suitsMap(types []ebpf.MapType, changes bool) func(*proof.Type) *proof.Refusal {
	kinds := make([]string, len(types))
	for i, t := range types {
		kinds[i] = abi.MapName(t)
	}
	return func(t *proof.Type) *proof.Refusal {
		switch {
		case t.Map.Kind == "":
			return proof.NotModelled("declare the inner map with __array(values, ...), or "+mapSpecsFix, "the object does not define %s", t.Name)
		case !slices.Contains(kinds, t.Map.Kind):
			return proof.Refuse("the helper takes these types: "+strings.Join(kinds, ", "), "%s has the type %s, which this helper does not take", t.Name, t.Map.Kind)
		case changes && t.Map.Value.ReadOnly:
			return proof.Refuse("drop BPF_F_RDONLY_PROG", "%s is read-only to programs", t.Name)
		}
		return nil
	}
}
