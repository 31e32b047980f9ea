package loader_test

import (
	"os"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
)

func read(t *testing.T, name string) *loader.Manifest {
	t.Helper()
	data, err := os.ReadFile("../../../linux/testdata/objects/" + name + ".o")
	if err != nil {
		t.Fatal(err)
	}
	o, err := object.ParseELF(data)
	if err != nil {
		t.Fatal(err)
	}
	m, err := loader.Read(o)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestLayout(t *testing.T) {
	own, relocated := read(t, "flavours"), read(t, "relocations")
	own.Relocate(nil)
	relocated.Relocate(read(t, "relocations_kernel").Types.Spec)
	for _, test := range []struct {
		in         *loader.Manifest
		name, want string
		size       int
	}{
		{own, "job", "job", 16},
		{own, "job___new", "job", 16},
		{own, "alone", "alone___x", 16},
		{own, "rival", "", 0},
		{own, "nothing", "", 0},
		{relocated, "part", "part", 8},
		{relocated, "counter_t", "counter_t", 8},
		{relocated, "twin", "twin___one", 12},
		{relocated, "absent", "absent", 16},
	} {
		name, size := "", 0
		if layout := test.in.Layout(test.name); layout != nil {
			name = layout.TypeName()
			size, _ = btf.Sizeof(layout)
		}
		if name != test.want || size != test.size {
			t.Errorf("%s: got %q of %d bytes, want %q of %d", test.name, name, size, test.want, test.size)
		}
	}
}

func TestTargetsOfStructOps(t *testing.T) {
	programs := read(t, "struct_ops").Programs
	for name, want := range map[string]string{"threshold": "tcp_congestion_ops:ssthresh", "start": "tcp_congestion_ops:init"} {
		if p, err := loader.Find(programs, name); err != nil || p.Target != want {
			t.Errorf("%s: got %q (%v), want %q", name, p.Target, err, want)
		}
	}
}
