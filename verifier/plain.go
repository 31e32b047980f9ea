package verifier

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// plain is the platform that [bpfvm.Load] provides.
type plain struct{ options *bpfvm.Options }

func (p plain) Describe(o *object.Object) (*proof.Description, error) {
	options := cmp.Or(p.options, &bpfvm.Options{})
	o, err := withGlobals(o, options.Globals)
	if err != nil {
		return nil, err
	}
	h := &host{Options: options, object: o, data: proof.DataTypes(o), types: map[any]*proof.Type{}}
	target := proof.PlainTarget()
	target.Helper, target.Address, target.ReadOnlyInput = h.helper, h.address, options.ReadOnlyInput
	if options.ContextInR1 {
		target.Refusal = proof.NotModelled("set Options.Platform", "r1 is a context, whose layout the verifier has not been told")
	}
	description := &proof.Description{Object: o}
	var names []string
	for _, f := range o.Programs() {
		names = append(names, f.Name)
		if len(options.Programs) == 0 || slices.Contains(options.Programs, f.Name) || slices.Contains(options.Programs, f.Section) {
			description.Programs = append(description.Programs, proof.Program{Function: f, Target: target})
		}
	}
	for _, name := range options.Programs {
		if !slices.ContainsFunc(description.Programs, func(p proof.Program) bool { return p.Name == name || p.Section == name }) {
			return nil, fmt.Errorf("%w as %q: choose from %s", bpfvm.ErrNoProgram, name, strings.Join(names, ", "))
		}
	}
	if len(names) == 0 {
		return nil, object.CannotChoose("", nil, false)
	}
	return description, nil
}

// withGlobals returns a copy of o in which globals have the values that loading gives them.
func withGlobals(o *object.Object, values map[string]any) (*object.Object, error) {
	changed := *o
	changed.Refs = slices.Clone(o.Refs)
	// In order of name, a section comes before the globals in it.
	for _, name := range slices.Sorted(maps.Keys(values)) {
		global, ok := o.Global(name)
		if !ok {
			return nil, fmt.Errorf("there is no global named %q", name)
		}
		if values[name] == nil || binary.Size(values[name]) != global.Size {
			return nil, fmt.Errorf("%s needs a value of %d bytes, which this %T is not", name, global.Size, values[name])
		}
		ref, end := &changed.Refs[global.Ref], global.Offset+global.Size
		ref.Contents = ref.Bytes(0, max(end, len(ref.Contents)))
		ref.Pointers = slices.DeleteFunc(slices.Clone(ref.Pointers), func(p object.Pointer) bool { return p.Offset >= global.Offset && p.Offset+object.PointerSize <= end })
		if _, err := binary.Encode(ref.Contents[global.Offset:], o.ByteOrder.Binary(), values[name]); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return &changed, nil
}

// A host resolves what a plain program refers to, as loading would.
type host struct {
	*bpfvm.Options
	object *object.Object
	data   []*proof.Type
	types  map[any]*proof.Type // by *bpfvm.Variable, or by mapPart
}

type mapPart struct {
	m      *bpfvm.Map
	values bool
}

// helper is reached only for a helper that has no contract.
func (h *host) helper(op isa.Op, imm int32) *proof.Contract {
	name, field := fmt.Sprint("helper ", imm), "Helpers"
	if op == isa.CallBTF {
		if name, field = "BTF "+name, "BTFHelpers"; imm >= 0 && int(imm) < len(h.object.Refs) {
			name, field = h.object.Refs[imm].Name, "Externs"
		}
	}
	return &proof.Contract{Name: name, Refusal: proof.NotModelled(
		"declare it in the verifier's Options."+field+"; if the program is for Linux, give its type", "%s has no contract", name)}
}

func (h *host) address(op isa.Op, imm, next int32) (proof.Shape, *proof.Refusal) {
	values := op == isa.LoadMapValueByFD || op == isa.LoadMapValueByIndex
	switch {
	case op == isa.LoadVariable:
		return h.variable(fmt.Sprint("the variable with ID ", imm), next, func(v bpfvm.Variable) bool { return v.ID == imm })
	case op == isa.LoadMapByFD, op == isa.LoadMapValueByFD:
		return h.hostMap(fmt.Sprint("the map with FD ", imm), values, next, func(m *bpfvm.Map) bool { return m.FD == imm })
	case imm < 0 || int(imm) >= len(h.object.Refs):
		return h.hostMap(fmt.Sprint("the map at index ", imm), values, next, func(m *bpfvm.Map) bool { return slices.Index(h.Maps, m) == int(imm) })
	}
	ref := h.object.Refs[imm]
	named := func(v bpfvm.Variable) bool { return v.Name == ref.Name }
	switch _, isHelper := h.Externs[ref.Name]; {
	case ref.Kind == object.Data:
		return proof.Shape{Kind: proof.Memory, Type: h.data[imm], Offset: next}, nil
	case ref.Kind == object.Map:
		return h.hostMap("the map "+ref.Name, values, next, func(m *bpfvm.Map) bool { return m.Name == ref.Name })
	case isHelper:
		return proof.NumberIn(bounds.Unsigned(1<<32, 1<<63)), nil
	case ref.Weak && !slices.ContainsFunc(h.Variables, named):
		return proof.NumberIn(bounds.Const(uint64(next))), nil
	}
	return h.variable("the variable "+ref.Name, next, named)
}

func (h *host) variable(name string, offset int32, matches func(bpfvm.Variable) bool) (proof.Shape, *proof.Refusal) {
	i := slices.IndexFunc(h.Variables, matches)
	if i < 0 {
		return proof.Shape{}, proof.NotModelled("supply it in the Variables of the verifier's Options.Host", "%s is not defined", name)
	}
	v := &h.Variables[i]
	if h.types[v] == nil {
		h.types[v] = &proof.Type{Name: name, Size: len(v.Data), ReadOnly: v.ReadOnly}
	}
	return proof.Shape{Kind: proof.Memory, Type: h.types[v], Offset: offset}, nil
}

func (h *host) hostMap(name string, values bool, offset int32, matches func(*bpfvm.Map) bool) (proof.Shape, *proof.Refusal) {
	i := slices.IndexFunc(h.Maps, func(m *bpfvm.Map) bool { return m != nil && matches(m) })
	if i < 0 {
		return proof.Shape{}, proof.NotModelled(
			"supply it in the Maps of the verifier's Options.Host; if the program is for Linux, give its type", "%s is not defined", name)
	}
	m := h.Maps[i]
	part := mapPart{m, values}
	if h.types[part] == nil {
		h.types[part] = &proof.Type{Name: name, Size: len(m.Values), ReadOnly: m.ReadOnly, Map: &proof.Map{Name: name}}
	}
	if values {
		return proof.Shape{Kind: proof.Memory, Type: h.types[part], Offset: offset}, nil
	}
	return proof.Shape{Kind: proof.MapHandle, Type: h.types[part]}, nil
}
