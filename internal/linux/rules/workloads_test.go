package rules

import (
	"bytes"
	"errors"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

// The benchmark's programs are full of loops, which the other real programs lack.
// What Linux accepts of them must not be too complex for us.
func TestWorkloadsThatLinuxAccepts(t *testing.T) {
	needKernel(t)
	for _, w := range workloads.All() {
		elf, err := w.Object("clang -target bpfel -O2 -mcpu=v4 -g -DLINUX")
		if errors.Is(err, cc.ErrNoTool) {
			testenv.Missing(t, "clang")
		} else if err != nil {
			t.Fatal(err)
		}
		m := readManifest(t, elf, nil)
		result := prove(m, nil)[0]
		if result.Refusal == nil {
			continue
		}
		spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
		if err != nil {
			t.Fatal(err)
		}
		if loadAlone(spec, m.Programs[0].Name) == nil {
			t.Errorf("%s: Linux accepts it, but we say %+v", w.Name, *result.Refusal)
		}
	}
}
