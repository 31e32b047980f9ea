package linux_test

import (
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/linux"
)

func TestAComparisonWithDataEndLeavesNoCheck(t *testing.T) {
	countTrips(t) // which skips where there is no compiler
	// read takes the packet's bounds in r2 and r3.
	const read = "r0 = 0; r4 = r2; r4 += 20; if r4 > r3 goto +1; r0 = *(u32 *)(r2 + 16); exit\n"
	const xdp, skb = "r2 = *(u32 *)(r6 + 0); r3 = *(u32 *)(r6 + 4);", "r2 = *(u32 *)(r6 + 76); r3 = *(u32 *)(r6 + 80);"
	const loop = "r1 = 9; r2 = f ll; r3 = r10; r3 += -16; r4 = 0; call bpf_loop; exit; f:"
	type example struct {
		kind ebpf.ProgramType
		code string
	}
	examples := []example{
		{ebpf.XDP, xdp + "call f; exit; f:" + read},
		{ebpf.XDP, "call bpf_ktime_get_ns;" + xdp + read},
		{ebpf.XDP, "r2 = -20; call bpf_xdp_adjust_head;" + xdp + read},
		{ebpf.XDP, "r2 = -4; call bpf_xdp_adjust_meta;" + xdp + read},
		{ebpf.SchedCLS, "r2 = 99; r3 = 0; call bpf_skb_change_tail;" + skb + read},
		{ebpf.XDP, "*(u64 *)(r10 - 16) = r6;" + loop + "r6 = *(u64 *)(r2 + 0);" + xdp + read},
		{ebpf.XDP, xdp + "*(u64 *)(r10 - 16) = r2; *(u64 *)(r10 - 8) = r3;" + loop + "r3 = *(u64 *)(r2 + 8); r2 = *(u64 *)(r2 + 0); r2 += r1;" + read},
	}
	for _, kind := range []ebpf.ProgramType{ebpf.SchedCLS, ebpf.SchedACT, ebpf.SocketFilter, ebpf.CGroupSKB, ebpf.LWTIn, ebpf.LWTXmit} {
		examples = append(examples, example{kind, skb + read})
	}
	for _, e := range examples {
		compiled := false
		compiler.Override = &compiler.Settings{Observe: func(after string, f *ir.Func) {
			if after != "budget" || !f.Root {
				return
			}
			if compiled = true; f.Has(ir.Guard, ir.Speculate) {
				t.Errorf("%v: %s\nhas a check:\n%v", e.kind, e.code, f)
			}
		}}
		assemble(t, linux.Options{Type: e.kind}, "r6 = r1;"+e.code)
		equal(t, "whether it was compiled", compiled, true)
	}
}
