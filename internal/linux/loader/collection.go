package loader

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader/core"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// An adapter lays a CollectionSpec out as a linked object.
type adapter struct {
	*Manifest
	spec *ebpf.CollectionSpec
	refs map[string]int // by the name that instructions use
}

// FromCollectionSpec returns the manifest of what cilium/ebpf has read. It does not change spec.
func FromCollectionSpec(spec *ebpf.CollectionSpec) (*Manifest, error) {
	if spec == nil {
		return nil, errors.New("there is nothing to load: the CollectionSpec is nil")
	}
	a := &adapter{&Manifest{Object: &object.Object{}}, spec, map[string]int{}}
	if spec.ByteOrder != nil && spec.ByteOrder.Uint16([]byte{0, 1}) == 1 {
		a.Object.ByteOrder = isa.BigEndian
	}
	a.relocator = core.Relocator{Own: spec.Types, Order: a.Object.ByteOrder, AsCilium: true}
	if spec.Types != nil {
		a.Types = &object.Types{Spec: spec.Types, Funcs: map[int]*btf.Func{}, Externs: map[string]object.Extern{}}
	}
	if err := a.addMaps(); err != nil {
		return nil, err
	}
	if err := a.addVariables(); err != nil {
		return nil, err
	}
	hooks := map[string]abi.Hook{}
	for _, name := range slices.Sorted(maps.Keys(spec.Programs)) {
		p := spec.Programs[name]
		if p == nil || len(p.Instructions) == 0 {
			return nil, fmt.Errorf("program %s has no instructions", name)
		}
		a.addProgram(name, p)
		const sleepable = 1 << 4
		hooks[name], a.Object.License = abi.Hook{Type: p.Type, Attach: p.AttachType, Target: p.AttachTo, Sleepable: p.Flags&sleepable != 0}, p.License
	}
	for _, f := range a.Object.Programs() {
		a.Programs = append(a.Programs, Program{f, hooks[f.Name]})
	}
	return a.Manifest, nil
}

func (a *adapter) addRef(ref object.Ref, spec *ebpf.MapSpec) int {
	a.refs[ref.Name] = len(a.Maps)
	a.Object.Refs, a.Maps = append(a.Object.Refs, ref), append(a.Maps, spec)
	return a.refs[ref.Name]
}

// addMaps turns the maps that stand for data sections back into data.
func (a *adapter) addMaps() error {
	for _, name := range slices.Sorted(maps.Keys(a.spec.Maps)) {
		if a.spec.Maps[name] == nil {
			return fmt.Errorf("map %s has no definition", name)
		}
		spec := *a.spec.Maps[name]
		if spec.Name = name; spec.Type == ebpf.StructOpsMap {
			spec.Contents = nil // which only attaching would use
		}
		if _, isSection := spec.Value.(*btf.Datasec); !isSection && (name == "" || name[0] != '.') {
			a.addRef(object.Ref{Kind: object.Map, Name: name}, &spec)
			continue
		}
		if spec.ValueSize > object.MaxDataSize {
			return fmt.Errorf("%s has %d bytes, but the limit is %d", name, spec.ValueSize, object.MaxDataSize)
		}
		contents := make([]byte, spec.ValueSize)
		for _, entry := range spec.Contents {
			data, err := marshal.Bytes(entry.Value, len(contents), a.Object.ByteOrder)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			copy(contents, data)
		}
		a.addRef(object.Ref{Kind: object.Data, Name: name, Size: len(contents), Contents: contents, ReadOnly: spec.Flags&abi.ReadOnlyProg != 0}, nil)
	}
	return nil
}

func (a *adapter) addVariables() error {
	for _, name := range slices.Sorted(maps.Keys(a.spec.Variables)) {
		v := a.spec.Variables[name]
		if v == nil {
			return fmt.Errorf("variable %s has no definition", name)
		}
		ref, ok := a.refs[v.SectionName]
		if !ok || uint64(v.Offset)+uint64(v.Size()) > uint64(a.Object.Refs[ref].Size) {
			return fmt.Errorf("variable %s lies outside its section, %q", name, v.SectionName)
		}
		copy(a.Object.Refs[ref].Contents[v.Offset:], v.Value)
		a.Object.Globals = append(a.Object.Globals, object.Global{Name: name, Ref: ref, Offset: int(v.Offset), Size: int(v.Size())})
	}
	return nil
}

// addProgram appends a program, which brings its own copy of each function that it calls.
func (a *adapter) addProgram(name string, p *ebpf.ProgramSpec) {
	o := a.Object
	base, symbols := len(o.Code), map[string]int{}
	called := p.Instructions.FunctionReferences()
	for it := p.Instructions.Iterate(); it.Next(); {
		if symbol := it.Ins.Symbol(); symbol != "" {
			symbols[symbol] = base + int(it.Offset)
		}
	}
	for i := range p.Instructions {
		ins, at := &p.Instructions[i], len(o.Code)
		function := btf.FuncMetadata(ins)
		if i == 0 {
			o.Functions = append(o.Functions, object.Function{Name: name, Section: cmp.Or(p.SectionName, name), Start: at, Program: true, Global: true})
		} else if function != nil || slices.Contains(called, ins.Symbol()) {
			global := function != nil && function.Linkage == btf.GlobalFunc
			o.Functions = append(o.Functions, object.Function{Name: ins.Symbol(), Section: ".text", Start: at, Global: global})
		}
		slots, err := encode(*ins)
		if err == nil && ins.Reference() != "" {
			err = a.resolve(ins, slots, at, symbols)
		} else if err == nil && ins.IsLoadFromMap() {
			err = errors.New("it refers to a map in the kernel: refer to it by name")
		}
		if err != nil {
			slots = slices.Repeat([]isa.Instruction{{Opcode: object.OpcodeJump}}, int(ins.Size()/isa.SlotSize))
		}
		o.Code = append(o.Code, slots...)
		o.Functions[len(o.Functions)-1].End = len(o.Code)
		if err = cmp.Or(err, a.annotate(ins, at)); err != nil {
			a.poison(&object.Flaw{Index: at, Reason: fmt.Sprintf("program %s, instruction %d: %v", name, at-base, err), Fatal: true})
		}
	}
}

func encode(ins asm.Instruction) ([]isa.Instruction, error) {
	if ins.IsBuiltinCall() { // which Marshal refuses, except on Linux
		return []isa.Instruction{{Opcode: object.OpcodeCall, Imm: int32(ins.Constant)}}, nil
	}
	var encoded bytes.Buffer
	if _, err := ins.Marshal(&encoded, binary.LittleEndian); err != nil {
		return nil, err
	}
	return isa.Decode(encoded.Bytes(), isa.LittleEndian)
}

// resolve points an instruction at what it names.
func (a *adapter) resolve(ins *asm.Instruction, slots []isa.Instruction, at int, symbols map[string]int) error {
	name, first := ins.Reference(), &slots[0]
	target, isLocal := symbols[name]
	distance := target - at - 1
	switch isWide := len(slots) == 2; {
	case isLocal && (ins.IsFunctionReference() || first.Opcode == object.OpcodeFarJump):
		if first.Imm = int32(distance); isWide {
			slots[1].Imm = 0
		}
	case isLocal && !isWide && distance == int(int16(distance)):
		first.Offset = int16(distance)
	case first.Opcode == object.OpcodeCall:
		first.Src, first.Imm = object.SrcCallBTF, int32(a.extern(name, object.ExternFunction, ""))
	case !isWide:
		return fmt.Errorf("there is no label %q within its reach", name)
	case ins.Src == asm.PseudoMapFD:
		ref, ok := a.refs[name]
		if !ok {
			return fmt.Errorf("there is no map named %q", name)
		}
		first.Src, first.Imm = object.SrcMap, int32(ref)
	default:
		kind, section := object.ExternVariable, ".ksyms"
		var function *btf.Func
		if ins.Src == asm.PseudoMapValue {
			section = ".kconfig"
		} else if a.Types != nil && a.Types.Spec.TypeByName(name, &function) == nil {
			kind = object.ExternFunction
		}
		first.Src, first.Imm = object.SrcMapValue, int32(a.extern(name, kind, section))
	}
	return nil
}

// extern returns the Ref with a name, which it adds if there is none. A
// CollectionSpec does not tell which symbols are weak, so all are taken to be.
func (a *adapter) extern(name string, kind object.RefKind, section string) int {
	if ref, ok := a.refs[name]; ok {
		return ref
	}
	if a.Types != nil {
		if t, err := a.Types.Spec.AnyTypeByName(name); err == nil {
			a.Types.Externs[name] = object.Extern{Section: section, Type: t}
		}
	}
	return a.addRef(object.Ref{Kind: kind, Name: name, Section: section, Weak: section != ".kconfig"}, nil)
}

func (a *adapter) annotate(ins *asm.Instruction, at int) error {
	if line, ok := ins.Source().(*btf.Line); ok {
		a.Object.Lines = append(a.Object.Lines, object.Line{
			Index: at, File: line.FileName(), Line: int(line.LineNumber()), Column: int(line.LineColumn()), Text: line.Line(),
		})
	}
	if a.Types == nil {
		return nil
	}
	if function := btf.FuncMetadata(ins); function != nil {
		a.Types.Funcs[at] = function
	}
	if relocation := btf.CORERelocationMetadata(ins); relocation != nil {
		return a.addRelocation(relocation, at)
	}
	return nil
}

// addRelocation recovers the record of .BTF.ext, which package btf keeps but does not export.
func (a *adapter) addRelocation(relocation *btf.CORERelocation, at int) error {
	record := reflect.ValueOf(relocation).Elem()
	id, kind, accessor := record.FieldByName("id"), record.FieldByName("kind"), record.FieldByName("accessor")
	if !id.CanUint() || !kind.CanUint() || !accessor.IsValid() || !accessor.Type().ConvertibleTo(reflect.TypeFor[[]int]()) {
		return errors.New("the CO-RE relocations of this version of cilium/ebpf cannot be read: load the object with linux.Load")
	}
	indexes := make([]string, accessor.Len())
	for i := range indexes {
		indexes[i] = strconv.FormatInt(accessor.Index(i).Int(), 10)
	}
	root, err := a.Types.Spec.TypeByID(btf.TypeID(id.Uint()))
	if err == nil {
		a.Types.CORE = append(a.Types.CORE, object.CORERelocation{Index: at, Type: root, Access: strings.Join(indexes, ":"), Kind: uint32(kind.Uint())})
	}
	return err
}
