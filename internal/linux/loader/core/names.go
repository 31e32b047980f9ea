package core

import (
	"reflect"
	"slices"
	"strings"

	"github.com/cilium/ebpf/btf"
)

// EssentialName returns a name without its flavour: "task_struct" for "task_struct___old".
func EssentialName(name string) string {
	for end := len(name) - 1; end > 0; {
		i := strings.LastIndex(name[:end], "___")
		if i < 1 {
			break
		}
		if name[i-1] != '_' && name[i+3] != '_' {
			return name[:i]
		}
		end = i + 2
	}
	return name
}

func isFlavour(t btf.Type) bool { return EssentialName(t.TypeName()) != t.TypeName() }

func sameName(a, b string) bool { return EssentialName(a) == EssentialName(b) }

func sameKind(a, b btf.Type) bool { return reflect.TypeOf(a) == reflect.TypeOf(b) }

func ofKind(kind btf.Type, types []btf.Type) []btf.Type {
	return slices.DeleteFunc(slices.Clone(types), func(t btf.Type) bool { return !sameKind(t, kind) })
}

// Named returns the types that have a name, or a flavour of it, in the order of their IDs. spec may be nil.
func Named(spec *btf.Spec, name string) []btf.Type {
	if spec == nil || name == "" {
		return nil
	}
	// Package btf files a type under what comes before its last ___, wherever that is.
	types := filedUnder(spec.TypesByName, name)
	if i := strings.LastIndex(name, "___"); i > 0 {
		types = append(types, filedUnder(spec.TypesByName, name[:i])...)
	}
	ids := map[btf.Type]btf.TypeID{}
	for _, t := range types {
		ids[t], _ = spec.TypeID(t)
	}
	slices.SortFunc(types, func(a, b btf.Type) int { return int(int64(ids[a]) - int64(ids[b])) })
	return slices.DeleteFunc(types, func(t btf.Type) bool { return t.TypeName() != name && EssentialName(t.TypeName()) != name })
}

// filedUnder calls the one look-up of package btf that finds flavours, whose parameter has a private type.
func filedUnder[Key ~string](lookUp func(Key) ([]btf.Type, error), key string) []btf.Type {
	types, _ := lookUp(Key(key))
	return types
}

// descriptions returns the full types among some of one essential name or, if there is none, the
// flavours. An empty struct is only a name for pointers to point to, so it comes last.
func descriptions(types []btf.Type) []btf.Type {
	rank := func(t btf.Type) int {
		switch s, ok := t.(*btf.Struct); {
		case ok && len(s.Members) == 0:
			return 2
		case isFlavour(t):
			return 1
		}
		return 0
	}
	best := 2
	for _, t := range types {
		best = min(best, rank(t))
	}
	return slices.DeleteFunc(types, func(t btf.Type) bool { return rank(t) > best })
}

// Layout returns the struct, union, enum or typedef that relocated code reads under
// a name, or nil. Between calls of Apply, it is safe for concurrent use.
func (r *Relocator) Layout(name string) btf.Type {
	name = EssentialName(name)
	if t := r.chosen[name]; t != nil {
		return t
	}
	if types := definitions(r.Kernel, name); len(types) > 0 {
		return types[0]
	}
	if types := definitions(r.Own, name); len(types) == 1 || len(types) > 1 && !isFlavour(types[0]) {
		return types[0]
	}
	return nil
}

// definitions returns the descriptions of a name, of one kind. A struct goes before a typedef of it.
func definitions(spec *btf.Spec, name string) []btf.Type {
	named := Named(spec, name)
	for _, kind := range []btf.Type{&btf.Struct{}, &btf.Union{}, &btf.Enum{}, &btf.Typedef{}} {
		if types := ofKind(kind, named); len(types) > 0 {
			return descriptions(types)
		}
	}
	return nil
}
