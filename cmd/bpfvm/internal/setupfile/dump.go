package setupfile

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/linux"
)

// A dumper writes JSON as it goes, since maps may be large.
type dumper struct {
	Types
	collection *linux.Collection
	out        *bufio.Writer
	oneLine    bool
	empty      bool // whether the innermost object or array has nothing in it yet
	depth      int
}

// Dump writes the writable globals and the maps as a setup file, an entry to a
// line unless oneLine is set. It leaves out the zeros of arrays.
func (f *File) Dump(out io.Writer, c *linux.Collection, t Types, oneLine bool) error {
	d := &dumper{Types: t, collection: c, out: bufio.NewWriter(out), oneLine: oneLine}
	d.open("{")
	if f.CPUs > 1 {
		d.item(`"cpus":%d`, f.CPUs)
	}
	if len(f.MaxEntries) > 0 {
		sizes, _ := json.Marshal(f.MaxEntries) // They came from JSON.
		d.item(`"max_entries":%s`, sizes)
	}
	if len(f.MapSpecs) > 0 {
		specs, _ := json.Marshal(f.MapSpecs) // Likewise.
		d.item(`"map_specs":%s`, specs)
	}
	d.item(`"globals":`)
	d.open("{")
	err := d.globals()
	d.close("}")
	d.item(`"maps":`)
	d.open("{")
	for _, name := range t.MapNames() {
		if m := c.Maps[name]; hasEntries(m) {
			d.item("%s:", quote(name))
			err = errors.Join(err, d.entries(m))
		}
	}
	d.close("}")
	d.close("}")
	fmt.Fprintln(d.out)
	return errors.Join(err, d.out.Flush())
}

func hasEntries(m *linux.Map) bool { return m.Iterate().Err() == nil }

func quote(s string) []byte {
	quoted, _ := json.Marshal(s) // A string cannot fail.
	return quoted
}

func (d *dumper) open(bracket string) {
	fmt.Fprint(d.out, bracket)
	d.depth, d.empty = d.depth+1, true
}

func (d *dumper) close(bracket string) {
	if d.depth--; !d.empty {
		d.newLine()
	}
	fmt.Fprint(d.out, bracket)
	d.empty = false
}

func (d *dumper) item(format string, args ...any) {
	if !d.empty {
		fmt.Fprint(d.out, ",")
	}
	d.empty = false
	d.newLine()
	fmt.Fprintf(d.out, format, args...)
}

func (d *dumper) newLine() {
	if !d.oneLine {
		fmt.Fprint(d.out, "\n", strings.Repeat("  ", d.depth))
	}
}

func (d *dumper) format(t btf.Type, data []byte) json.RawMessage {
	return marshal.ToJSON(t, data, d.Object.ByteOrder)
}

func (d *dumper) globals() error {
	seen := map[string]bool{}
	for _, g := range d.Object.Globals {
		// Of statics that share a name, only the first can be reached by it.
		repeated := seen[g.Name]
		if seen[g.Name] = true; repeated || d.Object.Refs[g.Ref].ReadOnly || loader.IsMetadata(d.Object.Refs[g.Ref].Name) {
			continue
		}
		data := make([]byte, g.Size)
		global, err := d.collection.Global(g.Name)
		if err == nil {
			err = global.Get(data)
		}
		if err != nil {
			return err
		}
		d.item("%s:%s", quote(g.Name), d.format(d.VariableType(g.Name), data))
	}
	return nil
}

func (d *dumper) entries(m *linux.Map) error {
	d.open("[")
	defer d.close("]")
	spec, it := m.Spec(), m.Iterate()
	var key []byte
	switch loaded := (*kernel.Opaque)(m).Reveal(); {
	case loaded.Array != nil:
		d.array(loaded)
	case spec.Type == ebpf.ProgramArray:
		for program := new(linux.Program); it.Next(&key, &program); {
			d.item(`{"key":%s,"value":%s}`, d.format(spec.Key, key), quote(program.Name()))
		}
	case abi.Map(spec.Type).Has(abi.HoldsMaps):
		for inner := new(linux.Map); it.Next(&key, &inner); {
			if err := d.innerMap(d.format(spec.Key, key), inner); err != nil {
				return err
			}
		}
	case loaded.Has(abi.PerCPU):
		for values := [][]byte{}; it.Next(&key, &values); {
			d.entry(spec, key, values...)
		}
	default:
		for value := []byte{}; it.Next(&key, &value); {
			d.entry(spec, key, value)
		}
	}
	return it.Err()
}

// array goes behind the public API, since Iterate would visit billions of zeros in a large one.
func (d *dumper) array(m *kernel.Map) {
	keys, key, entry, values := m.Array.Touched(), make([]byte, m.KeySize), make([]byte, m.EntrySize()), [][]byte{}
	for value := range slices.Chunk(entry, m.Stride) {
		values = append(values, value[:m.ValueSize])
	}
	for i := range keys.Len {
		if keys.Get(i, key); m.Array.Read(key, entry) == abi.OK && slices.Max(entry) != 0 {
			d.entry(m.Spec, key, values...)
		}
	}
}

func (d *dumper) entry(spec *ebpf.MapSpec, key []byte, values ...[]byte) {
	if d.item("{"); len(key) > 0 {
		fmt.Fprintf(d.out, `"key":%s,`, d.format(spec.Key, key))
	}
	each := make([]string, len(values))
	for cpu, value := range values {
		each[cpu] = string(d.format(spec.Value, value))
	}
	if len(each) == 1 {
		fmt.Fprintf(d.out, `"value":%s}`, each[0])
	} else {
		fmt.Fprintf(d.out, `"values":[%s]}`, strings.Join(each, ","))
	}
}

func (d *dumper) innerMap(key []byte, inner *linux.Map) (err error) {
	switch {
	case d.collection.Maps[inner.Name()] == inner:
		d.item(`{"key":%s,"value":%s`, key, quote(inner.Name()))
	case hasEntries(inner):
		d.item(`{"key":%s,"entries":`, key)
		err = d.entries(inner)
	default:
		d.item(`{"key":%s,"entries":[]`, key)
	}
	fmt.Fprint(d.out, "}")
	return err
}
