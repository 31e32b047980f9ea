package memory

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/isa"
)

// Types finds the layouts that an object's code reads. It is safe for concurrent use.
type Types struct {
	manifest *loader.Manifest
	found    sync.Map
	located  sync.Map // Helpers ask at every call, and the object chooses how long a search takes.
}

// NewTypes returns those of an object whose relocations are done.
func NewTypes(m *loader.Manifest) *Types { return &Types{manifest: m} }

func (t *Types) order() isa.ByteOrder { return t.manifest.Object.ByteOrder }

// Named returns the type with a name such as "file" or "struct file", or nil.
func (t *Types) Named(name string) btf.Type {
	found, ok := t.found.Load(name)
	if !ok {
		found, _ = t.found.LoadOrStore(name, t.search(name))
	}
	typ, _ := found.(btf.Type)
	return typ
}

func withoutKeyword(name string) string {
	for _, keyword := range []string{"struct ", "union ", "enum "} {
		name = strings.TrimPrefix(name, keyword)
	}
	return name
}

func (t *Types) search(name string) btf.Type {
	name = withoutKeyword(name)
	if layout := t.manifest.Layout(name); layout != nil || t.manifest.Types == nil {
		return layout
	}
	var integer *btf.Int
	if t.manifest.Types.Spec.TypeByName(name, &integer) != nil {
		return nil
	}
	return integer
}

// Require is Named for a name that the user has given, or a declaration in C.
func (t *Types) Require(name string) (btf.Type, error) {
	if marshal.IsDeclaration(name) {
		return marshal.Declare(name, t.Named)
	}
	if typ := t.Named(name); typ != nil {
		return typ, nil
	}
	return nil, fmt.Errorf(`BTF has no type named %q: build the object with -g, or give the type in place of its name, such as "struct { __u32 pid; char comm[16]; }"`, name)
}

// Own is Require for a type that the object defines for itself, and that the kernel may have another of.
func (t *Types) Own(name string) (btf.Type, error) {
	if t.manifest.Types != nil {
		candidates, _ := t.manifest.Types.Spec.AnyTypesByName(withoutKeyword(name))
		if i := slices.IndexFunc(candidates, func(c btf.Type) bool { return marshal.Members(c) != nil }); i >= 0 {
			return candidates[i], nil
		}
	}
	return t.Require(name)
}

// Complete returns the layout of a struct that may be only declared, or be one flavour of many. Other types are their own.
func (t *Types) Complete(typ btf.Type) btf.Type {
	switch under := btf.UnderlyingType(typ); under.(type) {
	case *btf.Struct, *btf.Union, *btf.Fwd:
		if name := under.TypeName(); name != "" && marshal.Members(t.Named(name)) != nil {
			return t.Named(name)
		}
	}
	return typ
}

// withFields returns the only struct that the object relocates and that has all of some fields.
func (t *Types) withFields(fields map[string]any) (btf.Type, error) {
	names, matches := slices.Sorted(maps.Keys(fields)), map[string]btf.Type{}
	seen, layouts := map[btf.Type]bool{}, []btf.Type(nil)
	for i := 0; t.manifest.Types != nil && i < len(t.manifest.Types.CORE); i++ {
		root := t.manifest.Types.CORE[i].Type
		if root == nil || seen[root] {
			continue
		}
		seen[root] = true
		layout := t.Complete(root)
		if layouts = append(layouts, layout); !slices.ContainsFunc(names, func(name string) bool { return !marshal.HasField(layout, name) }) {
			matches[btf.UnderlyingType(layout).TypeName()] = layout
		}
	}
	switch found := slices.Sorted(maps.Keys(matches)); len(found) {
	case 0:
		var hint string
		for _, name := range names {
			if !slices.ContainsFunc(layouts, func(t btf.Type) bool { return marshal.HasField(t, name) }) {
				hint = cmp.Or(hint, marshal.Hint(name, layouts...))
			}
		}
		return nil, fmt.Errorf("no struct that the object reads through CO-RE has the fields %s%s: check them, or name the type", strings.Join(names, ", "), hint)
	case 1:
		return matches[found[0]], nil
	default:
		return nil, fmt.Errorf("several structs have the fields %s, so name the type: %s", strings.Join(names, ", "), strings.Join(found, " or "))
	}
}

type location struct {
	offset, size int
	ok           bool
}

// Locate returns where a field such as "d_name.name" is in the struct with a name, and its size. It lies within SizeOf.
func (t *Types) Locate(name, path string) (offset, size int, ok bool) {
	key := [2]string{name, path}
	found, ok := t.located.Load(key)
	if !ok {
		found, _ = t.located.LoadOrStore(key, t.locate(name, path))
	}
	at := found.(location)
	return at.offset, at.size, at.ok
}

func (t *Types) locate(name, path string) location {
	typ, offset := t.Named(name), 0
	for field := range strings.SplitSeq(path, ".") {
		inner, at, ok := marshal.FieldAt(typ, field)
		if !ok || inner == nil {
			return location{}
		}
		typ, offset = inner, offset+at
	}
	size, err := btf.Sizeof(typ)
	if err != nil || size > t.SizeOf(name)-offset {
		return location{}
	}
	return location{offset, size, true}
}

// Number returns a field of the struct that data starts with, if the layout has it.
func (t *Types) Number(data []byte, name, path string) (uint64, bool) {
	offset, size, ok := t.Locate(name, path)
	if !ok || size > 8 || offset+size > len(data) {
		return 0, false
	}
	return sandbox.Decode(data[offset:][:size], t.order()), true
}
