package linux_test

import (
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/mutate"
	"github.com/bpfvm/bpfvm/linux"
)

var (
	damageable = []string{"firewall", "tracing", "externs", "legacy", "maps", "relocations", "flavours", "neighbours", "struct_ops"}
	damages    = flag.Int("damages", 100, "how many ways TestDamagedDeclarations damages each object")
)

// loadAndRun may fail at any step, but may not panic.
func loadAndRun(t *testing.T, data []byte) {
	spec, err := bpfvm.Parse(data)
	if err != nil {
		return
	}
	o := object.Reveal((*object.Opaque)(spec))
	options := &linux.Options{Engine: bpfvm.Interpreter, Budget: 1e4, MaxMemory: 1 << 20}
	tryRuns(t, spec, options)
	if types, err := o.Types(); err == nil {
		options.KernelTypes = types.Spec
		tryRuns(t, spec, options)
	}
}

func tryRuns(t *testing.T, spec *bpfvm.Spec, options *linux.Options) {
	c, err := linux.Load(spec, options)
	if err != nil {
		return
	}
	for _, m := range c.Maps {
		m.Spec()
	}
	for _, p := range c.Programs {
		if _, err := p.Run(tcp4, nil); errors.As(err, new(*sandbox.Panic)) {
			t.Errorf("%+v", err)
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, name := range damageable {
		f.Add(must(os.ReadFile(objectPath(name)))(f))
	}
	f.Fuzz(loadAndRun)
}

func TestDamagedDeclarations(t *testing.T) {
	for i, name := range damageable {
		original, random := must(os.ReadFile(objectPath(name)))(t), rand.New(rand.NewPCG(5, uint64(i)))
		for range *damages {
			loadAndRun(t, mutate.Declarations(t, random, original))
		}
	}
}
