package linux_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

// refusedSamples have maps that Linux would not create.
var refusedSamples = map[string]string{
	"exposeptr2.o": "the key of a map of type array must have 4 bytes",
}

func TestCorpusLoads(t *testing.T) {
	objects, programs := 0, 0
	for _, path := range samples(t) {
		spec, err := bpfvm.ReadFile(path)
		if err != nil {
			t.Error(err)
			continue
		}
		c, err := linux.Load(spec, nil)
		if reason := refusedSamples[filepath.Base(path)]; err != nil || reason != "" {
			if err == nil || reason == "" || !strings.Contains(err.Error(), reason) {
				t.Errorf("%s: got %v, want %q", path, err, reason)
			}
			continue
		}
		_ = c.Close()
		objects, programs = objects+1, programs+len(c.Programs)
	}
	t.Logf("%d objects, %d programs", objects, programs)
}

// TestProjectsLoad takes the objects of real projects, built as PROJECT/NAME.o in the folder that BPFVM_CORPUS
// names. Every program must load, with and without the running kernel's types.
func TestProjectsLoad(t *testing.T) {
	dir := os.Getenv("BPFVM_CORPUS")
	if dir == "" {
		t.Skip("set BPFVM_CORPUS to a folder of PROJECT/NAME.o")
	}
	paths, kernels := must(filepath.Glob(filepath.Join(dir, "*", "*.o")))(t), []*btf.Spec{nil}
	if len(paths) == 0 {
		t.Fatalf("%s has no PROJECT/NAME.o", dir)
	}
	if running, err := btf.LoadKernelSpec(); err == nil {
		kernels = append(kernels, running)
	}
	programs := 0
	for _, path := range paths {
		t.Run(must(filepath.Rel(dir, path))(t), func(t *testing.T) {
			// A program that is not asked for by name may be put off with a fault.
			names := slices.Collect(maps.Keys(loadFile(t, path, &linux.Options{Engine: bpfvm.Interpreter}).Programs))
			for _, kernel := range kernels {
				loadFile(t, path, &linux.Options{Programs: names, KernelTypes: kernel})
			}
			programs += len(names)
		})
	}
	t.Logf("%d objects, %d programs", len(paths), programs)
}

// TestCorpusRunsAlike runs every program on both engines. Whatever it does or lacks, they must agree.
func TestCorpusRunsAlike(t *testing.T) {
	finished, lacking := 0, 0
	for _, path := range samples(t) {
		if refusedSamples[filepath.Base(path)] != "" {
			continue
		}
		var outcomes [2][]string
		for i, engine := range []bpfvm.Engine{bpfvm.Interpreter, bpfvm.Auto} {
			c := loadFile(t, path, &linux.Options{
				Engine: engine, Budget: 1e6, Clock: func() time.Duration { return time.Hour }, Random: func() uint32 { return 4 }, Routes: []linux.Route{},
			})
			for _, name := range slices.Sorted(maps.Keys(c.Programs)) {
				for _, packet := range assorted {
					result, err := c.Programs[name].Run(packet, nil)
					switch {
					case errors.As(err, new(*sandbox.Panic)):
						t.Errorf("%s: %+v", path, err)
					case errors.Is(err, bpfvm.OutOfBudget):
						err = bpfvm.OutOfBudget // The engines may stop at different places.
					case i == 0 && err == nil:
						finished++
					case i == 0 && errors.Is(err, linux.ErrMissingHelper):
						lacking++
					}
					outcomes[i] = append(outcomes[i], fmt.Sprintf("%s %s: %v %v", path, name, describe(result), err))
				}
			}
		}
		for i := range outcomes[0] {
			equal(t, "compiled", outcomes[1][i], outcomes[0][i])
		}
	}
	t.Logf("%d runs finished, and %d needed a helper that we lack", finished, lacking)
}

func describe(r *linux.Result) string {
	if r == nil {
		return ""
	}
	return fmt.Sprintf("%d %x %x %x %v", r.Value, r.Meta, r.Data, r.Context, r.Redirects)
}

func samples(t *testing.T) []string {
	paths := must(filepath.Glob(filepath.Join(testenv.Samples(t), "*", "*.o")))(t)
	return slices.DeleteFunc(paths, func(path string) bool { return filepath.Base(filepath.Dir(path)) == "invalid" })
}
