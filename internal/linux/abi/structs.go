package abi

import (
	"slices"
	"strings"
)

// A Struct is one that Linux presents to programs, with what some of them may do with it.
type Struct struct {
	Name   string
	Size   int     // or 0, if that depends on where the program is attached
	Fields []Field // in order of offset

	nickname bool // the Name is ours, and programs declare a struct of their own
}

// A Field is a member of a Struct.
type Field struct {
	Name         string
	Offset, Size int
	Unit         int // the size of one access: that of the field, or of an element
	Rights       Rights
	Points       Pointee
}

// Rights is a set of rules for using a field. Without any, it can be read a Unit at a time.
type Rights uint8

// The rules.
const (
	Narrow   Rights = 1 << iota // a read may be smaller than the unit
	AnyWidth                    // any aligned access inside the field will do
	Wide                        // so will one of 8 bytes
	Writable
	Hidden   // these programs cannot use it at all
	Nullable // it is a pointer that may be null
)

// A Pointee is what a field or a helper's result points to.
type Pointee uint8

// The pointees.
const (
	NoPointer Pointee = iota
	ToPacket
	ToPacketEnd
	ToMetadata
	ToFlowKeys
	ToSocket       // a Sock
	ToCommonSocket // a SockCommon
	ToTCPSocket
)

type layout = []Field

func u32(name string, offset int, r Rights) Field { return Field{name, offset, 4, 4, r, NoPointer} }
func u64(name string, offset int, r Rights) Field { return Field{name, offset, 8, 8, r, NoPointer} }

func array(name string, offset, size, unit int, r Rights) Field {
	return Field{name, offset, size, unit, r, NoPointer}
}

func ip6(name string, offset int, r Rights) Field { return array(name, offset, 16, 4, r) }

func pointer(name string, offset, size int, to Pointee) Field {
	return Field{name, offset, size, size, 0, to}
}

func (f Field) orNull() Field {
	f.Rights |= Nullable
	return f
}

// words lays out 32-bit fields one after another.
func words(offset int, r Rights, names string) (fields layout) {
	for name := range strings.FieldsSeq(names) {
		fields, offset = append(fields, u32(name, offset, r)), offset+4
	}
	return fields
}

func structOf(name string, size int, parts ...layout) *Struct {
	fields := slices.Concat(parts...)
	slices.SortFunc(fields, func(a, b Field) int { return a.Offset - b.Offset })
	return &Struct{Name: name, Size: size, Fields: fields}
}

// Field returns the one with a name, or nil.
func (s *Struct) Field(name string) *Field {
	if i := slices.IndexFunc(s.Fields, func(f Field) bool { return f.Name == name }); i >= 0 {
		return &s.Fields[i]
	}
	return nil
}

// IsNickname reports whether programs declare a struct of their own for it.
func (s *Struct) IsNickname() bool { return s.nickname }

// toggle returns s with some rights of the fields named turned over.
func (s *Struct) toggle(r Rights, names string) *Struct {
	changed := *s
	changed.Fields = slices.Clone(s.Fields)
	for name := range strings.FieldsSeq(names) {
		changed.Field(name).Rights ^= r
	}
	return &changed
}

func (s *Struct) without(names string) *Struct { return s.toggle(Hidden, names) }
func (s *Struct) writing(names string) *Struct { return s.toggle(Writable, names) }

// only hides all fields but those named.
func (s *Struct) only(names string) *Struct {
	for _, f := range s.Fields {
		names += " " + f.Name
	}
	return s.without(names)
}
