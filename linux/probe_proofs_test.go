package linux_test

import (
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
)

func TestAProbeCostsThePacketNoProof(t *testing.T) {
	const source = `r2 = *(u32 *)(r1 + 76); r3 = *(u32 *)(r1 + 80); r2 += 20; if r2 > r3 goto out
		r4 = *(u64 *)(r1 + 168); if r4 == 0 goto +1; r0 = *(u32 *)(r4 + 4)
		r2 = *(u32 *)(r1 + 76); r2 = *(u32 *)(r2 + 16); r0 += r2
		out: exit`
	var checked, probed []string
	compiler.Override = &compiler.Settings{Observe: func(after string, f *ir.Func) {
		for v := range f.Values {
			switch {
			case after != "budget":
			case v.Op == ir.Guard, v.Op == ir.Speculate:
				checked = append(checked, isa.Format(f.Program.Layout.Object.Code, int(v.Pos.Index)))
			case v.Op == ir.CallOut:
				probed = append(probed, isa.Format(f.Program.Layout.Object.Code, int(v.Pos.Index)))
			}
		}
	}}
	defer func() { compiler.Override = nil }()
	if c, _ := assemble(t, linux.Options{Type: ebpf.SchedCLS}, source); c.Engine() != bpfvm.Compiler {
		t.Skip("this platform has no compiler")
	}
	want := []string{"r0 = *(u32 *)(r4 + 4)"}
	if !slices.Equal(probed, want) || !slices.Equal(slices.Compact(checked), want) {
		t.Errorf("%q are probed and %q are checked, want only %q", probed, checked, want)
	}
}
