package setup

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

	"github.com/bpfvm/bpfvm/internal/btfjson"
	"github.com/bpfvm/bpfvm/internal/manifest"
	"github.com/bpfvm/bpfvm/internal/store"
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
	return btfjson.Format(t, data, d.Object.ByteOrder)
}

func (d *dumper) globals() error {
	seen := map[string]bool{}
	for _, g := range d.Object.Globals {
		// Of statics that share a name, only the first can be reached by it.
		repeated := seen[g.Name]
		if seen[g.Name] = true; repeated || d.Object.Refs[g.Ref].ReadOnly || manifest.IsMetadata(d.Object.Refs[g.Ref].Name) {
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
	spec, it := m.Spec(), m.Iterate()
	isZero := func(value []byte) bool { return !slices.ContainsFunc(value, func(b byte) bool { return b != 0 }) }
	var key, value []byte
	var values [][]byte
	var program *linux.Program
	var inner *linux.Map
	var into any = &value
	switch {
	case spec.Type == ebpf.ProgramArray:
		into = &program
	case spec.Type == ebpf.ArrayOfMaps || spec.Type == ebpf.HashOfMaps:
		into = &inner
	case store.IsPerCPU(spec.Type):
		into = &values
	}
	d.open("[")
	defer d.close("]")
	for it.Next(&key, into) {
		if len(values) == 1 {
			value, values = values[0], nil
		}
		if isArray := spec.Type == ebpf.Array || spec.Type == ebpf.PerCPUArray; isArray && isZero(value) && isZero(slices.Concat(values...)) {
			continue
		}
		if d.item("{"); len(key) > 0 {
			fmt.Fprintf(d.out, `"key":%s,`, d.format(spec.Key, key))
		}
		switch {
		case program != nil:
			fmt.Fprintf(d.out, `"value":%s`, quote(program.Name()))
		case inner != nil && d.collection.Maps[inner.Name()] == inner:
			fmt.Fprintf(d.out, `"value":%s`, quote(inner.Name()))
		case inner != nil && !hasEntries(inner):
			fmt.Fprint(d.out, `"entries":[]`)
		case inner != nil:
			fmt.Fprint(d.out, `"entries":`)
			if err := d.entries(inner); err != nil {
				return err
			}
		case values != nil:
			each := make([]string, len(values))
			for cpu, value := range values {
				each[cpu] = string(d.format(spec.Value, value))
			}
			fmt.Fprintf(d.out, `"values":[%s]`, strings.Join(each, ","))
		default:
			fmt.Fprintf(d.out, `"value":%s`, d.format(spec.Value, value))
		}
		fmt.Fprint(d.out, "}")
	}
	return it.Err()
}
