package object_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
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
	checkAgainstCilium(t, data, o)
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

// checkAgainstCilium compares with cilium/ebpf's reader, where that can read the file.
func checkAgainstCilium(t *testing.T, data []byte, o *object.Object) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(data))
	if err != nil {
		return
	}
	for name, program := range spec.Programs {
		i := slices.IndexFunc(o.Functions, func(f object.Function) bool { return f.Name == name && f.Program })
		if i < 0 {
			t.Errorf("%s is not a program", name)
			continue
		}
		f := o.Functions[i]
		for ins := program.Instructions.Iterate(); ins.Next() && f.Start+int(ins.Offset) < f.End; {
			at := f.Start + int(ins.Offset)
			if got, want := referent(o, at), ins.Ins.Reference(); want != "" && got != want {
				t.Errorf("%s, instruction %d: refers to %q, want %q", name, ins.Offset, got, want)
			}
			if want, ok := ins.Ins.Source().(*btf.Line); ok && want.LineNumber() != 0 {
				if got := o.LineAt(at); got == nil || got.Line != int(want.LineNumber()) || got.Text != want.Line() {
					t.Errorf("%s, instruction %d: is from %+v, want %v", name, ins.Offset, got, want)
				}
			}
		}
	}
}

// referent names the function or Ref that Code[at] refers to.
func referent(o *object.Object, at int) string {
	ins := o.Code[at]
	if form := ins.Form(); form != nil {
		switch form.Op {
		case isa.CallLocal, isa.LoadCodeAddress:
			target, _ := ins.Target(at)
			return o.FunctionAt(target).Name
		case isa.CallBTF, isa.LoadMapByIndex, isa.LoadMapValueByIndex:
			return o.Refs[ins.Imm].Name
		}
	}
	return ""
}
