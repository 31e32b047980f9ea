package setupfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// Types gives values their types: the object's, or the kernel's if the user has named those.
type Types struct {
	*loader.Manifest
	Kernel *btf.Spec
}

// maxTypeSize bounds what the name of a type can make us allocate.
const maxTypeSize = 16 << 20

// named returns the type with a name, such as "event" or "struct event", and its size.
func (t Types) named(name string) (btf.Type, int, error) {
	specs := []*btf.Spec{t.Kernel}
	if t.Types != nil {
		specs = append(specs, t.Types.Spec)
	}
	bare := strings.TrimPrefix(strings.TrimPrefix(strings.TrimPrefix(name, "struct "), "union "), "enum ")
	for _, spec := range specs {
		if spec == nil {
			continue
		}
		candidates, _ := spec.AnyTypesByName(bare)
		for _, candidate := range candidates {
			if size, err := btf.Sizeof(candidate); err == nil && size <= maxTypeSize {
				return candidate, size, nil
			}
		}
	}
	return nil, 0, fmt.Errorf("BTF has no type named %q: build the object with -g, and have a global or a map refer to the type", name)
}

func (t Types) parse(path string, value any, typ btf.Type, size int) ([]byte, error) {
	data := make([]byte, size)
	return data, marshal.FromJSON(path, value, typ, data, t.Object.ByteOrder)
}

// untyped returns the bytes of a value that has no type from the object: text,
// {"hex": ...}, an array of 64-bit words, or {"type": ..., "value": ...}.
func (t Types) untyped(path string, value any) ([]byte, error) {
	if data, ok, err := marshal.Raw(value); ok {
		return data, marshal.ErrorAt(path, err)
	}
	switch value := value.(type) {
	case nil:
		return nil, nil
	case string:
		return append([]byte(value), 0), nil
	case []any:
		return t.parse(path, value, &btf.Array{Type: &btf.Int{Size: 8}, Nelems: uint32(len(value))}, 8*len(value))
	case map[string]any:
		if name, ok := value["type"].(string); ok && len(value) == 2 && value["value"] != nil {
			typ, size, err := t.named(name)
			if err != nil {
				return nil, marshal.ErrorAt(path, err)
			}
			return t.parse(path, value["value"], typ, size)
		}
	}
	return nil, fmt.Errorf(`%s: BTF does not give its type, so it needs a string, an array of 64-bit words, {"hex": "..."} or {"type": "NAME", "value": ...}`, path)
}

func sorted[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// Configure adds what the file says about loading to options.
func (f *File) Configure(options *linux.Options, t Types) (err error) {
	options.KernelTypes, options.MaxEntries, options.MaxMemory, options.CPUs = t.Kernel, f.MaxEntries, f.MaxMemory, f.CPUs
	options.Random = rand.New(rand.NewPCG(uint64(f.Seed), 0)).Uint32
	options.Globals, options.Kconfig, options.Symbols = map[string]any{}, map[string]any{}, map[string]any{}
	options.Helpers = map[string]linux.HelperFunc{}
	for _, name := range sorted(f.Globals) {
		if options.Globals[name], err = t.global(name, f.Globals[name]); err != nil {
			return err
		}
	}
	for _, name := range sorted(f.Kconfig) {
		options.Kconfig[name] = f.Kconfig[name]
		if n, ok := f.Kconfig[name].(json.Number); ok {
			word, err := ParseWord(n)
			if options.Kconfig[name] = int64(word); err != nil {
				return marshal.ErrorAt("kconfig."+name, err)
			}
		}
	}
	for _, name := range sorted(f.Symbols) {
		if address, err := ParseWord(f.Symbols[name]); err == nil {
			options.Symbols[name] = uint64(address)
		} else if options.Symbols[name], err = t.untyped("symbols."+name, f.Symbols[name]); err != nil {
			return err
		}
	}
	for name, result := range f.Helpers {
		options.Helpers[name] = func(*bpfvm.Call) (uint64, error) { return uint64(result), nil }
	}
	if f.Routes != nil {
		options.Routes = []linux.Route{}
	}
	for _, r := range f.Routes {
		options.Routes = append(options.Routes, linux.Route{
			Prefix: r.Prefix, Gateway: r.Gateway, Interface: r.Interface, MTU: r.MTU, SourceMAC: r.SourceMAC, DestinationMAC: r.DestinationMAC,
		})
	}
	return nil
}

// global returns a global's bytes. What value leaves out stays as the object has it.
func (t Types) global(name string, value any) ([]byte, error) {
	g, err := t.Global(name)
	if err != nil {
		return nil, err
	}
	data := t.Object.Refs[g.Ref].Bytes(g.Offset, g.Size)
	return data, marshal.FromJSON(name, value, t.VariableType(name), data, t.Object.ByteOrder)
}

// Programs returns the programs that the file puts in program arrays, which must be loaded too.
func (f *File) Programs(m *loader.Manifest) (names []string) {
	for _, name := range sorted(f.Maps) {
		for _, e := range f.Maps[name] {
			if program, ok := e.Value.(string); ok && m.Map(name) != nil && m.Map(name).Type == ebpf.ProgramArray {
				names = append(names, program)
			}
		}
	}
	return names
}

// Fill puts the file's entries in the maps.
func (f *File) Fill(c *linux.Collection, t Types) error {
	for _, name := range sorted(f.Maps) {
		m, err := c.Map(name)
		if err != nil {
			return err
		}
		if err := (filler{t, c, max(f.CPUs, 1)}).fill("maps."+name, m, f.Maps[name]); err != nil {
			return err
		}
	}
	return nil
}

type filler struct {
	Types
	collection *linux.Collection
	cpus       int
}

func (f filler) fill(path string, m *linux.Map, entries []entry) error {
	spec := m.Spec()
	for i, e := range entries {
		path := fmt.Sprintf("%s[%d]", path, i)
		var key []byte
		var err error
		if spec.KeySize > 0 || e.Key != nil {
			if key, err = f.parse(path+".key", e.Key, spec.Key, int(spec.KeySize)); err != nil {
				return err
			}
		}
		value, err := f.value(path, m, spec, e)
		if err != nil {
			return err
		}
		if err := m.Put(key, value); err != nil {
			return marshal.ErrorAt(path, err)
		}
	}
	return nil
}

// value returns what Map.Put takes for an entry.
func (f filler) value(path string, m *linux.Map, spec *ebpf.MapSpec, e entry) (any, error) {
	name, isName := e.Value.(string)
	switch holdsMaps := abi.Map(spec.Type).Has(abi.HoldsMaps); {
	case spec.Type == ebpf.ProgramArray && isName:
		p, err := f.collection.Program(name)
		return p, marshal.ErrorAt(path, err)
	case spec.Type == ebpf.ProgramArray:
		return nil, marshal.ErrorAt(path, errors.New("its value must be the name of a program"))
	case holdsMaps && isName:
		inner, err := f.collection.Map(name)
		return inner, marshal.ErrorAt(path, err)
	case holdsMaps && e.Entries != nil:
		inner, err := m.NewInner()
		if err != nil {
			return nil, marshal.ErrorAt(path, err)
		}
		return inner, f.fill(path+".entries", inner, e.Entries)
	case holdsMaps:
		return nil, marshal.ErrorAt(path, errors.New(`it needs the name of a map as its "value", or "entries" for a new map`))
	case e.Entries != nil, e.Values != nil && (e.Value != nil || !abi.Map(spec.Type).Has(abi.PerCPU)):
		return nil, marshal.ErrorAt(path, errors.New(`it needs a "value", or just "values" if the map is per CPU`))
	case e.Values == nil:
		value, err := f.parse(path+".value", e.Value, spec.Value, int(spec.ValueSize))
		if abi.Map(spec.Type).Has(abi.PerCPU) {
			return slices.Repeat([][]byte{value}, f.cpus), err
		}
		return value, err
	case len(e.Values) > f.cpus:
		return nil, fmt.Errorf(`%s: it has %d values, so "cpus" must be at least that`, path, len(e.Values))
	}
	values := make([][]byte, len(e.Values))
	for cpu, value := range e.Values {
		var err error
		if values[cpu], err = f.parse(fmt.Sprintf("%s.values[%d]", path, cpu), value, spec.Value, int(spec.ValueSize)); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// RunOptions returns what the file says about each run of p.
func (f *File) RunOptions(p loader.Program, t Types) (o *linux.RunOptions, err error) {
	o = &linux.RunOptions{
		CPU: f.CPU, HardwareAddr: f.MAC, SkipLinkHeader: f.SkipLinkHeader, Tunnel: (*linux.Tunnel)(f.Tunnel), Memory: map[uint64][]byte{},
		Task: linux.Task{
			PID: f.Task.PID, TID: f.Task.TID, UID: f.Task.UID, GID: f.Task.GID, Comm: f.Task.Comm,
			CgroupID: uint64(f.Task.CgroupID), Address: uint64(f.Task.Address),
		},
	}
	for _, frame := range f.Task.Stack {
		o.Task.Stack = append(o.Task.Stack, uint64(frame))
	}
	for _, key := range sorted(f.Memory) {
		address, err := ParseWord(key)
		if err != nil {
			return nil, fmt.Errorf("memory: the key %q is not an address", key)
		}
		if o.Memory[uint64(address)], err = t.untyped("memory."+key, f.Memory[key]); err != nil {
			return nil, err
		}
	}
	if o.Meta, err = t.untyped("meta", f.Meta); err != nil {
		return nil, err
	}
	fields, isObject := f.Context.(map[string]any)
	if typ, size := t.contextType(p); isObject && typ != nil && (fields["type"] == nil || fields["value"] == nil) && fields["hex"] == nil {
		o.Context, err = t.parse("context", fields, typ, size)
	} else {
		o.Context, err = t.untyped("context", f.Context)
	}
	return o, err
}

// contextType returns the struct that p takes, as the running code lays it out, or nil.
func (t Types) contextType(p loader.Program) (btf.Type, int) {
	own, ok := t.ContextType(p.Function).(*btf.Struct)
	switch kind := abi.Program(p.Type); {
	case kind.Family == abi.XDP, kind.Family == abi.SKB && (!ok || own.Name != kind.Context.Name):
		own = leadingWords(kind.Context)
	case !ok || own.Size > maxTypeSize:
		return nil, 0
	case t.Kernel != nil:
		if typ, size, err := t.named(own.Name); err == nil {
			return typ, size
		}
	}
	return own, int(own.Size)
}

// leadingWords describes the 32-bit fields that a context starts with, for an object without BTF.
func leadingWords(context *abi.Struct) *btf.Struct {
	s := &btf.Struct{Name: context.Name}
	for _, field := range context.Fields {
		if field.Size != 4 {
			break
		}
		s.Members = append(s.Members, btf.Member{Name: field.Name, Type: &btf.Int{Size: 4}, Offset: btf.Bits(8 * field.Offset)})
		s.Size += 4
	}
	return s
}

// EventTypes returns the type of the events of each map that has one.
func (f *File) EventTypes(t Types) (map[string]btf.Type, error) {
	types := map[string]btf.Type{}
	for _, spec := range t.Maps {
		// The value of a perf event array is by tradition an int, which describes no event.
		if spec != nil && spec.Value != nil {
			if _, isNumber := btf.As[*btf.Int](spec.Value); !isNumber || spec.Type == ebpf.RingBuf {
				types[spec.Name] = spec.Value
			}
		}
	}
	for _, name := range sorted(f.Events) {
		if t.Map(name) == nil {
			return nil, fmt.Errorf("events: there is no map named %q%s", name, usertext.Suggest(name, slices.Values(t.MapNames())))
		}
		var err error
		if types[name], _, err = t.named(f.Events[name]); err != nil {
			return nil, marshal.ErrorAt("events."+name, err)
		}
	}
	return types, nil
}
