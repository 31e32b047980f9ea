// Package inspect describes an object without loading it.
package inspect

import (
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Report is what an object holds and needs. No list in it is nil.
type Report struct {
	Programs []Program `json:"programs"`
	Maps     []Map     `json:"maps"`
	Globals  []Global  `json:"globals"`
	Externs  []Extern  `json:"externs"`

	Endian      string `json:"endian"`
	License     string `json:"license"`
	BTF         bool   `json:"btf"`
	Relocations int    `json:"core_relocations"`
}

// A Program is described together with the functions that it calls.
type Program struct {
	Name         string   `json:"name"`
	Section      string   `json:"section"`
	Type         string   `json:"type"`
	Instructions int      `json:"instructions"` // in 64-bit slots, as Linux counts
	Groups       []string `json:"groups"`
	Helpers      []string `json:"helpers"`
	Missing      []string `json:"missing_helpers"` // those that the caller must supply
	Maps         []string `json:"maps"`
	Error        string   `json:"error,omitempty"` // why it cannot be loaded
}

// A Map is a map's definition. Key and Value are the names of types, if BTF gives them.
type Map struct {
	Name       string `json:"name,omitempty"`
	Type       string `json:"type"`
	KeySize    uint32 `json:"key_size"`
	ValueSize  uint32 `json:"value_size"`
	MaxEntries uint32 `json:"max_entries"`
	Flags      uint32 `json:"flags"`
	Key        string `json:"key,omitempty"`
	Value      string `json:"value,omitempty"`
	Inner      *Map   `json:"inner,omitempty"`
}

// A Global is a variable. Its first Value is given if it is small.
type Global struct {
	Name     string          `json:"name"`
	Section  string          `json:"section"`
	Size     int             `json:"size"`
	ReadOnly bool            `json:"read_only"`
	Type     string          `json:"type,omitempty"`
	Value    json.RawMessage `json:"value,omitempty"`
}

// An Extern is something that the object leaves to its loader.
type Extern struct {
	Name string `json:"name"`
	Kind string `json:"kind"` // "kconfig", "variable" or "function"
	Weak bool   `json:"weak"`
}

// Describe returns the report of an object.
func Describe(o *object.Object) (*Report, error) {
	m, err := loader.Read(o)
	if err != nil {
		return nil, err
	}
	// A program that has a flaw is described as it was written, not as it would be loaded.
	written := m.Object
	if err := errors.Join(m.Choose(nil), m.Isolate(), m.NeedOneProgram()); err != nil {
		return nil, err
	}
	m.Object = written
	r := &Report{
		Programs: []Program{}, Maps: []Map{}, Globals: globals(m), Externs: []Extern{},
		Endian: o.ByteOrder.String(), License: o.License, BTF: m.Types != nil,
	}
	if r.BTF {
		r.Relocations = len(m.Types.CORE)
	}
	g := graph{Manifest: m, uses: map[*object.Function]*uses{}, steps: maxSteps}
	for _, p := range m.Programs {
		if r.Programs = append(r.Programs, g.describe(p)); g.steps < 0 {
			return nil, errors.New("the object's programs share too many functions to describe")
		}
	}
	for i, ref := range m.Object.Refs {
		switch {
		case ref.Kind == object.Map:
			r.Maps = append(r.Maps, *describeMap(m.Maps[i]))
		case ref.Kind == object.Data, ref.Kind == object.Poison, ref.Name == object.Trap:
		case ref.Kind == object.ExternFunction:
			r.Externs = append(r.Externs, Extern{ref.Name, "function", ref.Weak})
		case ref.Section == ".kconfig":
			r.Externs = append(r.Externs, Extern{ref.Name, "kconfig", ref.Weak})
		default:
			r.Externs = append(r.Externs, Extern{ref.Name, "variable", ref.Weak})
		}
	}
	return r, nil
}

func describeMap(spec *ebpf.MapSpec) *Map {
	if spec == nil {
		return nil
	}
	return &Map{
		spec.Name, abi.MapName(spec.Type), spec.KeySize, spec.ValueSize, spec.MaxEntries, spec.Flags,
		marshal.TypeName(spec.Key), marshal.TypeName(spec.Value), describeMap(spec.InnerMap),
	}
}

func globals(m *loader.Manifest) []Global {
	const small = 256
	list := []Global{}
	for _, g := range m.Object.Globals {
		section, t := m.Object.Refs[g.Ref], m.VariableType(g.Name)
		if loader.IsMetadata(section.Name) {
			continue
		}
		global := Global{Name: g.Name, Section: section.Name, Size: g.Size, ReadOnly: section.ReadOnly, Type: marshal.TypeName(t)}
		if g.Size <= small {
			global.Value = marshal.ToJSON(t, section.Bytes(g.Offset, g.Size), m.Object.ByteOrder)
		}
		list = append(list, global)
	}
	return list
}

// maxSteps bounds the work on many programs that share many functions, which is quadratic.
const maxSteps = 1 << 23

// uses is what one function refers to.
type uses struct {
	groups        isa.Groups
	helpers, maps map[string]bool
	functions     map[*object.Function]bool
}

type graph struct {
	*loader.Manifest
	uses  map[*object.Function]*uses
	steps int // left
}

func (g *graph) describe(p loader.Program) Program {
	described := Program{Name: p.Name, Section: p.Section, Type: abi.Program(p.Type).Name(), Missing: []string{}}
	if flaw := g.Flaws[p.Start]; flaw != nil {
		described.Error = g.Object.Refusal(flaw).Error()
	}
	all := newUses()
	all.functions[p.Function] = true
	for pending := []*object.Function{p.Function}; len(pending) > 0 && g.steps >= 0; pending = pending[1:] {
		f := pending[0]
		u := g.usesOf(f)
		described.Instructions += f.End - f.Start
		all.groups |= u.groups
		maps.Copy(all.helpers, u.helpers)
		maps.Copy(all.maps, u.maps)
		for callee := range u.functions {
			if !all.functions[callee] {
				all.functions[callee], pending = true, append(pending, callee)
			}
		}
		g.steps -= 1 + len(u.helpers) + len(u.maps) + len(u.functions)
	}
	described.Groups, described.Helpers, described.Maps = append([]string{}, all.groups.Names()...), names(all.helpers), names(all.maps)
	for _, name := range described.Helpers {
		if !kernel.Helpers()[core.EssentialName(name)].IsBuiltIn() {
			described.Missing = append(described.Missing, name)
		}
	}
	return described
}

func names(set map[string]bool) []string { return append([]string{}, slices.Sorted(maps.Keys(set))...) }

func newUses() *uses {
	return &uses{helpers: map[string]bool{}, maps: map[string]bool{}, functions: map[*object.Function]bool{}}
}

func (g *graph) usesOf(f *object.Function) *uses {
	if u := g.uses[f]; u != nil {
		return u
	}
	o, u := g.Object, newUses()
	g.uses[f] = u
	u.groups, _ = isa.Needs(o.Code[f.Start:f.End])
	reach := func(index int) {
		if callee := o.FunctionAt(index); callee != nil && callee != f {
			u.functions[callee] = true
		}
	}
	for at := f.Start; at < f.End; at++ {
		ins, form := o.Code[at], o.Code[at].Form()
		if target, ok := ins.Target(at); ok {
			reach(target)
		}
		switch ref, refers := o.RefAt(at); {
		case form != nil && form.Op == isa.CallHelper:
			u.helpers[loader.HelperName(ins.Imm)] = true
		case !refers:
		case o.Refs[ref].Kind == object.Map:
			u.maps[o.Refs[ref].Name] = true
		case o.Refs[ref].Kind == object.ExternFunction && o.Refs[ref].Name != object.Trap:
			u.helpers[o.Refs[ref].Name] = true
		default:
			// A table of functions may lead to any of them.
			g.steps -= len(o.Refs[ref].Pointers)
			for _, pointer := range o.Refs[ref].Pointers {
				if pointer.Ref == object.InCode && g.steps >= 0 {
					reach(int(pointer.Addend))
				}
			}
		}
	}
	return u
}
