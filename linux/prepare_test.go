package linux

import (
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

func TestTypeOverride(t *testing.T) {
	m, err := prepare(bpfvm.NewSpec(asm.MustAssemble("r0 = 2; exit"), isa.LittleEndian), &Options{Type: ebpf.XDP})
	if err != nil || m.Programs[0].Type != ebpf.XDP {
		t.Fatalf("got %+v, %v", m, err)
	}
}
