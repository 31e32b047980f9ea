// Package object holds programs in linked form, and reads that form from ELF files.
//
// Linking lays all functions out in one slice and rewrites each relocation as an
// ordinary RFC 9669 instruction, so that nothing later needs to know about ELF:
//
//	a call to a defined function       call local, relative
//	the address of a defined function  code_addr
//	a call to an undefined function    call btf, with an index into Refs
//	a map                              map_by_idx, with an index into Refs
//	the address of anything else       map_val(map_by_idx) + offset, likewise
//	what cannot be resolved            call btf, with the index of a Poison
package object

import (
	"slices"
	"sort"

	"github.com/bpfvm/bpfvm/isa"
)

// Limits on what is read. Input past them is refused before memory is allocated for it.
const (
	MaxFileSize     = 256 << 20 // room for debug information, which dwarfs the code
	MaxInstructions = 1 << 21   // slots; twice what Linux accepts
	MaxDataSize     = 256 << 20 // all data sections together, declared or stored
)

// An Object is a linked set of functions and their data. It is not changed once built.
type Object struct {
	ByteOrder isa.ByteOrder
	Code      []isa.Instruction // not yet validated
	Functions []Function        // ordered by Start

	// Refs is what indexes in Code refer to. Bare code has none: its indexes and
	// IDs are the host's own.
	Refs    []Ref
	Globals []Global
	Lines   []Line // ordered by Index

	License string // from the section of that name

	// Compiled, if set, is shown the *native.Image that loading makes of it, with its marks.
	Compiled func(image any)

	// NeedsTypes is whether maps, externs or CO-RE depend on its BTF, or may.
	NeedsTypes bool

	types func() (*Types, error) // nil without BTF
}

// Clone returns a copy of o that has its own Code and Refs.
func (o *Object) Clone() *Object {
	own := *o
	own.Code, own.Refs = slices.Clone(o.Code), slices.Clone(o.Refs)
	return &own
}

// A Function is a named range of Code.
type Function struct {
	Name       string
	Section    string
	Start, End int
	Program    bool // whether it can be run by name
	Global     bool // whether its symbol is global or weak, rather than static
	Added      bool // whether it is a platform's, rather than the user's
	Hidden     bool // whether it is global only for a static linker's sake
}

// A RefKind says what a Ref stands for.
type RefKind uint8

// The kinds of Ref.
const (
	Data           RefKind = iota // a data section, which the object brings
	Map                           // a map, which the host supplies by name
	ExternVariable                // memory, which the host supplies by name
	ExternFunction                // a helper, which the host supplies by name
	Poison                        // a function that faults, called in place of an instruction that has a Flaw
)

// A Ref is something outside the code that the code or its data refers to.
type Ref struct {
	Kind RefKind
	Name string
	Weak bool  // an extern whose address is 0 if the host lacks it
	Flaw *Flaw // of a Poison

	// Where a Map is defined. An extern has the Section that BTF gives it, if any,
	// such as ".kconfig" or ".ksyms".
	Section string
	Offset  int

	// The rest describes Data. Of a Map, it describes the definition, whose
	// Pointers are the initial values of a program array or a map of maps.
	Size     int
	Contents []byte // the first bytes; the others are zero
	ReadOnly bool
	Pointers []Pointer
}

// Bytes returns a copy of size bytes of Data, from an offset.
func (r *Ref) Bytes(offset, size int) []byte {
	data := make([]byte, size)
	copy(data, r.Contents[min(offset, len(r.Contents)):])
	return data
}

// A Pointer is eight bytes of data that hold an address, known only at load.
type Pointer struct {
	Offset int   // in the section that holds it
	Ref    int   // what it points into: an index into Refs, or InCode
	Addend int64 // bytes into that Ref, or an index into Code
}

// PointerSize is the size of a Pointer in its section.
const PointerSize = 8

// InCode is the Ref of a Pointer to a function.
const InCode = -1

// A Global is a named variable in a data section.
type Global struct {
	Name         string
	Ref          int
	Offset, Size int
}

// A Line gives the source position of the code from Index up to the next Line,
// or to the end of its function.
type Line struct {
	Index        int
	File         string
	Line, Column int
	Text         string
}

// FromCode returns an object whose one program, "main", starts at the first instruction.
func FromCode(code []isa.Instruction, order isa.ByteOrder) *Object {
	return &Object{ByteOrder: order, Code: code, Functions: []Function{{Name: "main", End: len(code), Program: true}}}
}

// FunctionAt returns the function that holds Code[index], or nil.
func (o *Object) FunctionAt(index int) *Function {
	i := sort.Search(len(o.Functions), func(i int) bool { return o.Functions[i].Start > index })
	if i == 0 || index >= o.Functions[i-1].End {
		return nil
	}
	return &o.Functions[i-1]
}

// LineAt returns the source position of Code[index], or nil.
func (o *Object) LineAt(index int) *Line {
	i := sort.Search(len(o.Lines), func(i int) bool { return o.Lines[i].Index > index })
	function := o.FunctionAt(index)
	if i == 0 || function == nil || o.Lines[i-1].Index < function.Start || o.Lines[i-1].Line == 0 {
		return nil
	}
	return &o.Lines[i-1]
}

// Targets returns the indexes that Code[start:end] jumps to, calls or takes the address of.
func (o *Object) Targets(start, end int) map[int]bool {
	targets := map[int]bool{}
	for index := start; index < end; index++ {
		if target, ok := o.Code[index].Target(index); ok {
			targets[target] = true
		}
	}
	return targets
}

// RefAt returns the index in Refs that Code[index] refers to, if it is well formed and refers to one.
func (o *Object) RefAt(index int) (ref int, ok bool) {
	form, imm := o.Code[index].Form(), int(o.Code[index].Imm)
	indexes := form != nil && (form.Op == isa.CallBTF || form.Op == isa.LoadMapByIndex || form.Op == isa.LoadMapValueByIndex)
	return imm, indexes && imm >= 0 && imm < len(o.Refs) && isa.FormAt(o.Code, index) != nil
}

// Global returns the global with a name, or a whole data section as one.
func (o *Object) Global(name string) (Global, bool) {
	if i := slices.IndexFunc(o.Globals, func(g Global) bool { return g.Name == name }); i >= 0 {
		return o.Globals[i], true
	}
	if i := slices.IndexFunc(o.Refs, func(r Ref) bool { return r.Kind == Data && r.Name == name }); i >= 0 {
		return Global{Name: name, Ref: i, Size: o.Refs[i].Size}, true
	}
	return Global{}, false
}

// GlobalNames returns the name of each of Globals.
func (o *Object) GlobalNames() (names []string) {
	for _, g := range o.Globals {
		names = append(names, g.Name)
	}
	return names
}

// Opaque hides an Object from users. The root package defines its Spec as this
// type, so the project's other packages can convert between the two.
type Opaque struct {
	object   *Object
	platform any
}

// Hide returns o in opaque form.
func Hide(o *Object) *Opaque { return &Opaque{object: o} }

// HideFor is Hide for an object that is to be loaded for a compiler.Platform.
func HideFor(o *Object, platform any) *Opaque { return &Opaque{o, platform} }

// PlatformOf returns what HideFor was given, or nil.
func PlatformOf(o *Opaque) any { return o.platform }

// Reveal is the inverse of Hide.
func Reveal(o *Opaque) *Object { return o.object }
