package linux_test

import (
	"bytes"
	"debug/elf"
	"errors"
	"flag"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/inspect"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/linux"
)

var (
	damageable = []string{"firewall", "tracing", "externs", "legacy", "maps"}
	damages    = flag.Int("damages", 100, "how many ways TestDamagedDeclarations damages each object")
)

// describeLoadAndRun does all that can be done to an object. Any of it may fail, but none may panic.
func describeLoadAndRun(t *testing.T, data []byte) {
	spec, err := bpfvm.Parse(data)
	if err != nil {
		return
	}
	o := object.Reveal((*object.Opaque)(spec))
	_, _ = inspect.Describe(o)
	options := &linux.Options{Engine: bpfvm.Interpreter, Budget: 1e4, MaxMemory: 1 << 20, Kconfig: map[string]any{"CONFIG_HZ": 1}}
	if types, err := o.Types(); err == nil {
		options.KernelTypes = types.Spec
	}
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
	f.Fuzz(describeLoadAndRun)
}

// TestDamagedDeclarations aims at the sections that this package reads, which a fuzzer seldom hits.
func TestDamagedDeclarations(t *testing.T) {
	for i, name := range damageable {
		original, random := must(os.ReadFile(objectPath(name)))(t), rand.New(rand.NewPCG(5, uint64(i)))
		sections := slices.DeleteFunc(must(elf.NewFile(bytes.NewReader(original)))(t).Sections, func(s *elf.Section) bool {
			return !slices.Contains([]string{".BTF", ".BTF.ext", "maps", ".rel.maps"}, s.Name)
		})
		for range *damages {
			data := slices.Clone(original)
			for range 1 + random.IntN(3) {
				s := sections[random.IntN(len(sections))]
				word := data[s.Offset+random.Uint64N(s.Size/4)*4:]
				le.PutUint32(word, []uint32{0, random.Uint32N(64), 1<<32 - 1, le.Uint32(word) ^ 1<<random.IntN(32)}[random.IntN(4)])
			}
			describeLoadAndRun(t, data)
		}
	}
}
