package bpfvm

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A binder matches what code refers to with what the options supply, and puts
// each match in the layout once. It is a link.Host.
type binder struct {
	options *Options
	layout  *sandbox.Layout

	data      map[int]sandbox.Slot // by Ref
	variables map[*Variable]sandbox.Slot
	maps      map[*Map]boundMap
	helpers   map[helperKey]int

	// A guest chooses how many references there are, so none is found by a search.
	mapsByName, variablesByName directory[string]
	mapsByFD, variablesByID     directory[int32]
}

// A directory gives the index of the first thing supplied under each key.
type directory[K comparable] map[K]int

func (d *directory[K]) add(key K, index int) {
	if *d == nil {
		*d = directory[K]{}
	}
	if d.find(key) < 0 {
		(*d)[key] = index
	}
}

// find returns -1 if nothing has the key.
func (d *directory[K]) find(key K) int {
	if index, ok := (*d)[key]; ok {
		return index
	}
	return -1
}

type boundMap struct{ handle, values uint64 }

type helperKey struct {
	op   isa.Op
	id   int32
	name string
}

func newBinder(layout *sandbox.Layout, options *Options) *binder {
	b := &binder{
		options: options, layout: layout,
		data: map[int]sandbox.Slot{}, variables: map[*Variable]sandbox.Slot{}, maps: map[*Map]boundMap{}, helpers: map[helperKey]int{},
	}
	for i, m := range options.Maps {
		if m != nil {
			b.mapsByName.add(m.Name, i)
			b.mapsByFD.add(m.FD, i)
		}
	}
	for i, v := range options.Variables {
		b.variablesByName.add(v.Name, i)
		b.variablesByID.add(v.ID, i)
	}
	return b
}

func (b *binder) addStatic(static sandbox.Static) (sandbox.Slot, error) {
	if len(b.layout.Statics) == sandbox.MaxStatics {
		return 0, fmt.Errorf("a module can have at most %d data sections, variables and arrays", sandbox.MaxStatics)
	}
	return b.layout.AddStatic(static), sandbox.CheckSize(static.Name, static.Data)
}

// bindData gives the module its own copy of each data section, with pointers filled in.
func (b *binder) bindData() (err error) {
	refs := b.layout.Object.Refs
	for i, ref := range refs {
		if ref.Kind == object.Data {
			data := sandbox.Aligned(ref.Size)
			copy(data, ref.Contents)
			if b.data[i], err = b.addStatic(sandbox.Static{Name: ref.Name, Data: data, ReadOnly: ref.ReadOnly, Constant: ref.ReadOnly}); err != nil {
				return err
			}
		}
	}
	for i, ref := range refs {
		if ref.Kind != object.Data {
			continue
		}
		for _, pointer := range ref.Pointers {
			address, err := b.pointer(pointer)
			if err != nil {
				return fmt.Errorf("the pointer at %s+%d: %w", ref.Name, pointer.Offset, err)
			}
			sandbox.Encode(b.layout.Static(b.data[i]).Data[pointer.Offset:][:object.PointerSize], address, b.layout.Order())
		}
	}
	return nil
}

func (b *binder) pointer(p object.Pointer) (uint64, error) {
	if p.Ref == object.InCode {
		b.layout.Callbacks[int(p.Addend)] = sandbox.Frame{}
		return sandbox.CodeHandle.Handle(int(p.Addend)), nil
	}
	address, err := b.ref(p.Ref, false)
	return address + uint64(p.Addend), err
}

// Address implements link.Host.
func (b *binder) Address(op isa.Op, imm, next int32) (address uint64, err error) {
	value := op == isa.LoadMapValueByFD || op == isa.LoadMapValueByIndex
	switch refs := b.layout.Object.Refs; {
	case op == isa.LoadVariable:
		address, err = b.variable(fmt.Sprint("with ID ", imm), b.variablesByID.find(imm))
	case op == isa.LoadMapByFD, op == isa.LoadMapValueByFD:
		address, err = b.hostMap(fmt.Sprint("with FD ", imm), value, b.mapsByFD.find(imm))
	case imm >= 0 && int(imm) < len(refs):
		address, err = b.ref(int(imm), value)
	default:
		address, err = b.hostMap(fmt.Sprint("at index ", imm), value, int(imm))
	}
	return address + uint64(next), err
}

// ref returns the address of what an object refers to: for a map, its handle or its values.
func (b *binder) ref(index int, value bool) (uint64, error) {
	switch ref := b.layout.Object.Refs[index]; ref.Kind {
	case object.Map:
		return b.hostMap(fmt.Sprintf("named %q", ref.Name), value, b.mapsByName.find(ref.Name))
	case object.Poison:
		return 0, ref.Flaw
	case object.ExternVariable, object.ExternFunction:
		// An object without BTF does not say which of the two an extern is.
		if _, ok := b.options.Externs[ref.Name]; ok {
			helper, err := b.Helper(isa.CallBTF, int32(index))
			return sandbox.HelperHandle.Handle(helper), err
		}
		named := b.variablesByName.find(ref.Name)
		switch supplied := named >= 0; {
		case !supplied && ref.Weak:
			return 0, nil
		case !supplied && ref.Kind == object.ExternFunction:
			return 0, missingExtern(ref.Name)
		}
		return b.variable(fmt.Sprintf("named %q", ref.Name), named)
	}
	return b.data[index].Start(), nil
}

func (b *binder) variable(which string, i int) (_ uint64, err error) {
	if i < 0 {
		return 0, fmt.Errorf("there is no variable %s: the host must supply it in Options.Variables", which)
	}
	v := &b.options.Variables[i]
	if _, bound := b.variables[v]; !bound {
		b.variables[v], err = b.addStatic(sandbox.Static{Name: nameOr(v.Name, "variable", v.ID), Data: v.Data, ReadOnly: v.ReadOnly})
	}
	return b.variables[v].Start(), err
}

func (b *binder) hostMap(which string, value bool, i int) (uint64, error) {
	if i < 0 || i >= len(b.options.Maps) || b.options.Maps[i] == nil {
		return 0, fmt.Errorf("there is no map %s: the host must supply it in Options.Maps", which)
	}
	m := b.options.Maps[i]
	if _, bound := b.maps[m]; !bound {
		if err := b.bindMap(m, nameOr(m.Name, "map", int32(i))); err != nil {
			return 0, err
		}
	}
	switch {
	case !value:
		return b.maps[m].handle, nil
	case m.Values == nil:
		return 0, fmt.Errorf("the code takes the address of the values of the map %s, which has no Values", which)
	}
	return b.maps[m].values, nil
}

func (b *binder) bindMap(m *Map, name string) error {
	bound, entry := boundMap{handle: sandbox.MapHandle.Handle(len(b.layout.Maps))}, sandbox.Map{Host: m}
	if m.Values != nil {
		slot, err := b.addStatic(sandbox.Static{Name: name, Data: m.Values, ReadOnly: m.ReadOnly})
		if err != nil {
			return err
		}
		bound.values = slot.Start()
	}
	if m.Entries != 0 || m.Stride != 0 {
		if m.Entries <= 0 || m.Stride <= 0 || m.Entries > len(m.Values)/m.Stride {
			return fmt.Errorf("%s cannot hold %d entries of %d bytes in its %d bytes of Values", name, m.Entries, m.Stride, len(m.Values))
		}
		cpus := len(m.Values) / (m.Entries * m.Stride)
		entry.Array = sandbox.Array{Start: bound.values, Stride: uint64(m.Stride), Entries: uint64(m.Entries), CPUs: uint64(cpus)}
	}
	if m.Find != nil {
		if m.KeySize <= 0 || m.KeySize > sandbox.FrameSize || m.Entries != 0 {
			return fmt.Errorf("%s has Find, so it needs a KeySize from 1 to %d and no Entries", name, sandbox.FrameSize)
		}
		entry.Finder = sandbox.Finder{Find: m.Find, KeySize: uint64(m.KeySize), ValueName: name + " value", ReadOnly: m.ReadOnly}
	}
	b.maps[m], b.layout.Maps = bound, append(b.layout.Maps, entry)
	return nil
}

// Helper implements link.Host.
func (b *binder) Helper(op isa.Op, imm int32) (int, error) {
	key, refs := helperKey{op: op, id: imm}, b.layout.Object.Refs
	if op == isa.CallBTF && imm >= 0 && int(imm) < len(refs) {
		key.name = refs[imm].Name
	}
	if index, bound := b.helpers[key]; bound {
		return index, nil
	}
	helper, err := b.findHelper(key)
	if err != nil {
		return 0, err
	}
	b.helpers[key], b.layout.Helpers = len(b.layout.Helpers), append(b.layout.Helpers, helper.bind())
	return b.helpers[key], nil
}

func (b *binder) findHelper(key helperKey) (Helper, error) {
	switch {
	case key.name != "" && b.layout.Object.Refs[key.id].Kind == object.Poison:
		return Helper{Name: key.name, Func: poisoned(b.layout.Object, b.layout.Object.Refs[key.id].Flaw)}, nil
	case key.name != "":
		h := b.options.Externs[key.name]
		if h.Name == "" {
			h.Name = key.name
		}
		if h.Func == nil {
			if !b.layout.Object.Refs[key.id].Weak {
				return h, missingExtern(key.name)
			}
			absent := errors.New("this weak function is absent: supply it in Options.Externs")
			if key.name == object.Trap {
				absent = errors.New("the program reached code that its compiler took to be unreachable")
			}
			h.Func = func(*Call) (uint64, error) { return 0, absent }
		}
		return h, nil
	case key.op == isa.CallBTF:
		return numberedHelper(b.options.BTFHelpers, key.id, "BTF helper", "BTFHelpers")
	}
	return numberedHelper(b.options.Helpers, key.id, "helper", "Helpers")
}

// poisoned returns the body of what is called in place of a flaw.
func poisoned(o *object.Object, flaw *object.Flaw) func(*Call) (uint64, error) {
	return func(*Call) (uint64, error) {
		if flaw.Fatal {
			return 0, o.Refusal(flaw) // which says where it is, since the run stops before that
		}
		return 0, flaw
	}
}

func numberedHelper(helpers map[int32]Helper, id int32, kind, field string) (Helper, error) {
	h := helpers[id]
	if h.Func == nil {
		return h, fmt.Errorf("there is no %s %d: the host must supply it in Options.%s", kind, id, field)
	}
	h.Name = nameOr(h.Name, kind, id)
	return h, nil
}

// AnyHelper implements link.Host.
func (b *binder) AnyHelper() {
	if b.layout.HelpersByID != nil {
		return
	}
	b.layout.HelpersByID = map[int32]*sandbox.Helper{}
	for _, id := range slices.Sorted(maps.Keys(b.options.Helpers)) {
		if index, err := b.Helper(isa.CallHelper, id); err == nil {
			b.layout.HelpersByID[id] = b.layout.Helpers[index]
		}
	}
}

func missingExtern(name string) error {
	return fmt.Errorf("the function %q is not defined: define it, or have the host supply it in Options.Externs", name)
}

func nameOr(name, kind string, number int32) string {
	if name == "" {
		return fmt.Sprint(kind, " ", number)
	}
	return name
}
