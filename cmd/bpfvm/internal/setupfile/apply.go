package setupfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/linux"
)

// Types gives values their types: the object's, or the kernel's if the user has named those.
type Types struct {
	*loader.Manifest
	Kernel *btf.Spec
}

// maxTypeSize bounds what the name of a type can make us allocate.
const maxTypeSize = 16 << 20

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
			typ, err := memory.NewTypes(t.Manifest).Require(name)
			size := marshal.SizeFor(value["value"], typ)
			if err == nil && (size < 0 || size > maxTypeSize) {
				err = fmt.Errorf("%s has no size, or one of over %d bytes", name, maxTypeSize)
			}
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
	f.apply(options)
	for _, name := range sorted(options.MapSpecs) { // which can resize a global
		if err := t.Amend(name, options.MapSpecs[name]); err != nil {
			return err
		}
	}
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
		if options.Symbols[name], err = t.symbol(name, f.Symbols[name]); err != nil {
			return err
		}
	}
	for name, result := range f.Helpers {
		options.Helpers[name] = func(*bpfvm.Call) (uint64, error) { return uint64(result), nil }
	}
	options.Routes, options.MTUs = each(f.Routes, route.convert), f.MTUs
	options.Sockets = each(f.Sockets, func(s socket) linux.Socket { return linux.Socket(s) })
	return nil
}

// symbol returns an address, bytes, the fields of a struct, or a value for each CPU.
func (t Types) symbol(name string, value any) (any, error) {
	if address, err := marshal.Word(value); err == nil {
		return address, nil
	}
	fields, isObject := value.(map[string]any)
	if values, ok := fields["values"].([]any); ok && len(fields) == 1 {
		return values, nil
	} else if isObject && !isWhole(fields) {
		return fields, nil
	}
	return t.untyped("symbols."+name, value)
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
	all := []map[string][]entry{f.Maps}
	for _, run := range f.Runs {
		all = append(all, run.Maps)
	}
	for _, entries := range all {
		for _, name := range sorted(entries) {
			for _, e := range entries[name] {
				if program, ok := e.Value.(string); ok && m.Map(name) != nil && m.Map(name).Type == ebpf.ProgramArray {
					names = append(names, program)
				}
			}
		}
	}
	return names
}

// Fill puts in the maps the entries of one run, or for nil those of the file.
func (f *File) Fill(c *linux.Collection, t Types, run *Run) error {
	entries := f.Maps
	if run != nil {
		entries = run.Maps
	}
	for _, name := range sorted(entries) {
		m, err := c.Map(name)
		if err != nil {
			return err
		}
		if err := (filler{t, c, max(f.CPUs, 1)}).fill("maps."+name, m, entries[name]); err != nil {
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
	case spec.Type == ebpf.UserRingbuf:
		return f.Payload(path+".value", e.Value)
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
		if types[name], err = memory.NewTypes(t.Manifest).Own(f.Events[name]); err != nil {
			return nil, marshal.ErrorAt("events."+name, err)
		}
	}
	return types, nil
}
