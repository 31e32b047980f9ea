package object_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

func TestSamples(t *testing.T) {
	err := filepath.WalkDir(testenv.Samples(t), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.Name() == "invalid":
			return fs.SkipDir
		case filepath.Ext(path) == ".o":
			t.Run(entry.Name(), func(t *testing.T) { checkRealObject(t, path) })
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestXDPTools(t *testing.T) {
	paths, _ := filepath.Glob("/usr/lib/*/bpf/*.o")
	if len(paths) == 0 {
		testenv.Missing(t, "xdp-tools")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { checkRealObject(t, path) })
	}
}

func checkRealObject(t *testing.T, path string) {
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	o, err := object.ParseELF(data)
	if err != nil {
		t.Fatal(err)
	}
	if err := isa.Validate(o.Code); err != nil {
		t.Error(err)
	}
	checkInvariants(t, o)
	types, err := o.Types()
	if errors.Is(err, object.ErrNoBTF) {
		return
	}
	if err != nil {
		t.Fatal(err)
	}
	// BTF is a second opinion on where functions start.
	for index, want := range types.Funcs {
		if got := o.FunctionAt(index); got.Start != index || got.Name != want.Name {
			t.Errorf("BTF has %s at %d, but that is in %+v", want.Name, index, got)
		}
	}
	if len(types.Funcs) > 0 && len(o.Lines) == 0 {
		t.Error("no source lines")
	}
}
