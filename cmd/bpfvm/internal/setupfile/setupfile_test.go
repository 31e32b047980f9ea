package setupfile

import (
	"bytes"
	"errors"
	"io"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

// The command's scripts test what a setup means, and the messages for mistakes.

// dumpAfter loads an object under a setup, and dumps it.
func dumpAfter(spec *bpfvm.Spec, source []byte, out io.Writer) error {
	m, errRead := loader.Read(object.Reveal((*object.Opaque)(spec)))
	var layers Layers
	errParse := layers.Add(source)
	f, errMerge := layers.File()
	if err := errors.Join(errRead, errParse, errMerge); err != nil {
		return err
	}
	types, options := Types{Manifest: m}, &linux.Options{Engine: bpfvm.Interpreter}
	if err := f.Configure(options, types); err != nil {
		return err
	}
	options.MaxMemory = 1 << 20
	c, err := linux.Load(spec, options)
	if err != nil {
		return err
	}
	_, errRun := f.RunOptions(types)
	_, errEvents := f.EventTypes(types)
	return errors.Join(errRun, errEvents, f.Fill(c, types, nil), f.Dump(out, c, types, false))
}

// FuzzSetup checks that no setup panics, and that a dump is a setup which gives the same dump.
func FuzzSetup(f *testing.F) {
	spec, err := bpfvm.ReadFile(testenv.Root(f, "linux", "testdata", "objects", "maps.o"))
	if err != nil {
		f.Fatal(err)
	}
	const full = `{"cpus": 2, "max_entries": {"array": 4000000000}, "context": {"mark": 1}, "memory": {"0x10": "text", "32": [1, "0x2"]}, "maps": {
		"array": [{"key": 5, "value": {"words": [1, 2]}}], "percpu_hash": [{"key": "::1", "values": [{"words": [3]}, {}]}],
		"trie": [{"key": {"length": 9, "bits": [1, 128]}, "value": {"hex": "000102030405060708090a0b"}}],
		"queue": [{"value": {"words": [1]}}, {"value": {}}], "stack": [{"value": {"words": [1]}}, {"value": {}}],
		"programs": [{"key": 0, "value": "give_first"}], "devices": [{"key": 1, "value": 3}],
		"hash_of_maps": [{"key": 9, "entries": [{"key": 0, "value": 7}]}, {"key": 8, "value": "first"}]}}`
	if err := dumpAfter(spec, []byte(full), io.Discard); err != nil {
		f.Fatal(err)
	}
	f.Add([]byte(full))
	f.Add([]byte(`{"task": {"stack": ["0x1"]}, "routes": [{"prefix": "::/0"}], "mac": "2:0:0:0:0:1", "meta": {"type": "value_t", "value": {}}}`))
	f.Fuzz(func(t *testing.T, source []byte) {
		var first, second bytes.Buffer
		if dumpAfter(spec, source, &first) != nil {
			return
		}
		if err := dumpAfter(spec, first.Bytes(), &second); err != nil || first.String() != second.String() {
			t.Errorf("the dump %s gives %s, %v", &first, &second, err)
		}
	})
}
