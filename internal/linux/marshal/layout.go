package marshal

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/isa"
)

// This file says what types are made of.

// resolve strips qualifiers and typedefs, and applies the byte order that a typedef implies.
func resolve(t btf.Type, order isa.ByteOrder) (btf.Type, isa.ByteOrder) {
	for range maxDepth {
		if t == nil {
			break
		}
		t = btf.QualifiedType(t)
		alias, ok := t.(*btf.Typedef)
		if !ok {
			return t, order
		}
		switch alias.Name {
		case "__be16", "__be32", "__be64", "__sum16":
			order = isa.BigEndian
		case "__le16", "__le32", "__le64":
			order = isa.LittleEndian
		}
		t = alias.Type
	}
	return nil, order
}

// sizeOf returns the size of a type, or -1 if it has none that any memory could have.
func sizeOf(t btf.Type) int {
	if t != nil {
		if size, err := btf.Sizeof(t); err == nil && size <= math.MaxInt32 {
			return size
		}
	}
	return -1
}

// orNumber gives bytes without a type that of a number, if one has their size.
func orNumber(t btf.Type, size int) btf.Type {
	switch {
	case sizeOf(t) == size:
		return t
	case size == 1 || size == 2 || size == 4 || size == 8:
		return &btf.Int{Size: uint32(size)}
	}
	return nil
}

// A field is a named member of a struct or a union, or of one within it that has no name.
type field struct {
	name          string
	typ           btf.Type
	offset, width int // in bits
	isBitfield    bool
}

func (f field) bytes(data []byte) []byte { return data[f.offset/8:][:f.width/8] }

// Members returns those of a struct or a union, behind any typedefs and qualifiers. Other types have none.
func Members(t btf.Type) []btf.Member {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		return t.Members
	case *btf.Union:
		return t.Members
	}
	return nil
}

// maxMembers is how many members fields looks at. Any more are absurdly many.
const maxMembers = 1 << 16

// fields returns the fields that lie within size bytes, and how many members it looked at: over maxMembers if it gave up.
// An array gets as many of its elements as there is room for, and a flexible one all the room that is left.
func fields(t btf.Type, size int) (found []field, seen int) {
	var walk func(t btf.Type, base int64, depth int, endsOpen bool)
	walk = func(t btf.Type, base int64, depth int, endsOpen bool) {
		for i, m := range Members(t) {
			if seen++; seen > maxMembers || depth > maxDepth {
				seen = maxMembers + 1
				return
			}
			offset, width := base+int64(m.Offset), int64(m.BitfieldSize)
			if width == 0 {
				width = 8 * int64(sizeOf(m.Type))
			}
			room := min(8*int64(size), math.MaxInt32) - offset
			array, isArray := btf.As[*btf.Array](m.Type)
			isLast := endsOpen && i == len(Members(t))-1
			if isArray && (width > room || isLast) {
				width = room - room%(8*int64(max(sizeOf(array.Type), 1)))
			} else if isLast && width <= room {
				width = room
			}
			if m.Name == "" {
				walk(m.Type, offset, depth+1, isLast)
			} else if (width > 0 || width == 0 && isLast) && width <= room {
				found = append(found, field{m.Name, m.Type, int(offset), int(width), m.BitfieldSize != 0})
			}
		}
	}
	walk(t, 0, 0, IsOpen(t))
	return found, seen
}

// TypeName returns a type as C would write it, or "" for nil.
func TypeName(t btf.Type) string {
	suffix := ""
	for range maxDepth {
		if t == nil {
			break
		}
		switch inner := btf.QualifiedType(t).(type) {
		case *btf.Pointer:
			t, suffix = inner.Target, " *"+strings.TrimPrefix(suffix, " ")
		case *btf.Array:
			t, suffix = inner.Type, fmt.Sprintf("%s[%d]", suffix, inner.Nelems)
		case *btf.Struct:
			return strings.TrimSpace("struct "+inner.Name) + suffix
		case *btf.Union:
			return strings.TrimSpace("union "+inner.Name) + suffix
		case *btf.Enum:
			return strings.TrimSpace("enum "+inner.Name) + suffix
		case *btf.Void:
			return "void" + suffix
		default:
			return inner.TypeName() + suffix
		}
	}
	return ""
}

// IsOpen reports whether t is a flexible array, or a struct that ends in one.
func IsOpen(t btf.Type) bool {
	for range maxDepth {
		if array, ok := btf.As[*btf.Array](t); ok {
			return array.Nelems == 0
		}
		members := Members(t)
		if len(members) == 0 {
			break
		}
		t = members[len(members)-1].Type
	}
	return false
}

// HasField reports whether a struct or a union has a field with a name.
func HasField(t btf.Type, name string) bool {
	_, _, ok := FieldAt(t, name)
	return ok
}

// FieldAt returns the type of a field of a struct or a union, and its offset in bytes. A bitfield has the type nil.
func FieldAt(t btf.Type, name string) (_ btf.Type, offset int, ok bool) {
	members, _ := fields(t, sizeOf(t))
	for _, m := range members {
		if m.name == name && m.isBitfield {
			return nil, m.offset / 8, true
		} else if m.name == name {
			return m.typ, m.offset / 8, true
		}
	}
	return nil, 0, false
}

// Hint says what may have been meant by a field that some types lack. It returns "", or text that starts with a space.
func Hint(name string, types ...btf.Type) string {
	var names []string
	for _, t := range types {
		members, _ := fields(t, sizeOf(t))
		for _, m := range members {
			if names = append(names, m.name); HasField(m.typ, name) {
				return fmt.Sprintf(" (it is in the field %q)", m.name)
			} else if m.name == "__data_loc_"+name {
				return fmt.Sprintf(" (did you mean %q?)", m.name)
			}
		}
	}
	return usertext.Suggest(name, slices.Values(names))
}
