package rules

import (
	"errors"
	"slices"
	"strings"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// The flags of a map that matter to a proof.
const (
	readOnlyToPrograms  = 1 << 7
	writeOnlyToPrograms = 1 << 8
	variableInnerMap    = 1 << 12
)

// mapType returns the type of a handle to a map.
func mapType(name string, spec *ebpf.MapSpec) *proof.Type {
	m := &proof.Map{
		Name: name, Kind: loader.MapTypeName(spec.Type),
		Key: &proof.Type{Name: "a key of " + name, Size: int(spec.KeySize), ReadOnly: true},
		Value: &proof.Type{
			Name: "a value of " + name, Size: int(spec.ValueSize), Reserved: reservedIn(spec.Value, 0),
			ReadOnly: spec.Flags&readOnlyToPrograms != 0, WriteOnly: spec.Flags&writeOnlyToPrograms != 0,
		},
	}
	m.Found = proof.Shape{Kind: proof.Memory, Type: m.Value}
	switch spec.Type {
	case ebpf.Array, ebpf.PerCPUArray:
		m.Dense = spec.MaxEntries
	case ebpf.DevMap, ebpf.DevMapHash:
		m.Value.ReadOnly = true
	case ebpf.XSKMap:
		m.Found = objectOf(xdpSocket)
	case ebpf.SockMap, ebpf.SockHash:
		m.Value, m.Found = fullSocket, objectOf(fullSocket)
	case ebpf.ArrayOfMaps, ebpf.HashOfMaps:
		inner := &proof.Type{Name: "a map in " + name, Map: &proof.Map{}}
		if spec.InnerMap != nil {
			inner = mapType(inner.Name, spec.InnerMap)
			if spec.InnerMap.Flags&variableInnerMap != 0 {
				inner.Map.Dense = 0 // its size may differ from its template's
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

// mapOf is an argument that must be a map of one of some types.
func mapOf(types ...ebpf.MapType) proof.Arg {
	kinds := make([]string, len(types))
	for i, t := range types {
		kinds[i] = loader.MapTypeName(t)
	}
	return proof.Arg{Kind: proof.ArgMap, Check: func(t *proof.Type) *proof.Refusal {
		switch {
		case t.Map.Kind == "":
			return proof.NotModelled("declare the inner map with __array(values, ...)", "the object does not define %s", t.Name)
		case !slices.Contains(kinds, t.Map.Kind):
			return proof.Refuse("the helper takes these types: "+strings.Join(kinds, ", "), "%s has the type %s, which this helper does not take", t.Name, t.Map.Kind)
		}
		return nil
	}}
}

// changed narrows a map argument to maps that programs may change.
func changed(arg proof.Arg) proof.Arg {
	check := arg.Check
	arg.Check = func(t *proof.Type) *proof.Refusal {
		if refusal := check(t); refusal != nil || !t.Map.Value.ReadOnly {
			return refusal
		}
		return proof.Refuse("drop BPF_F_RDONLY_PROG", "%s is read-only to programs", t.Name)
	}
	return arg
}

var (
	iterableMaps = []ebpf.MapType{ebpf.Hash, ebpf.Array, ebpf.PerCPUHash, ebpf.PerCPUArray, ebpf.LRUHash, ebpf.LRUCPUHash}
	writableMaps = slices.Concat(iterableMaps, []ebpf.MapType{ebpf.LPMTrie, ebpf.SockMap, ebpf.SockHash})
	readableMaps = slices.Concat(writableMaps, []ebpf.MapType{ebpf.ArrayOfMaps, ebpf.HashOfMaps, ebpf.DevMap, ebpf.DevMapHash, ebpf.XSKMap})
)
