package conformance_test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/conformance"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

func TestVectors(t *testing.T) {
	for _, engine := range []bpfvm.Engine{bpfvm.Interpreter, bpfvm.Compiler} {
		t.Run(engine.String(), func(t *testing.T) {
			options := bpfvm.Options{Engine: engine}
			skipIfUnsupported(t, &options)
			for _, folder := range []string{"conformance", "cases"} {
				files, err := conformance.Find(testenv.Shared(t, folder))
				if err != nil || len(files) == 0 {
					t.Fatalf("found no tests in %s: %v", folder, err)
				}
				for _, file := range files {
					contents, err := os.ReadFile(file)
					if err != nil {
						t.Fatal(err)
					}
					if err := conformance.Check(file, contents, options); err != nil {
						t.Errorf("%s: %v", file, err)
					}
				}
			}
		})
	}
}

func skipIfUnsupported(t *testing.T, options *bpfvm.Options) {
	t.Helper()
	module, err := bpfvm.Load(bpfvm.NewSpec(asm.MustAssemble("exit"), isa.LittleEndian), options)
	if errors.Is(err, errors.ErrUnsupported) {
		if runtime.GOARCH == "amd64" || runtime.GOARCH == "arm64" {
			testenv.Missing(t, fmt.Sprint("the compiler: ", err))
		}
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	module.Close()
}
