package linux_test

import (
	"errors"
	"fmt"
	"log"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
	"github.com/bpfvm/bpfvm/verifier"
)

func ExamplePlatform() {
	spec := bpfvm.NewSpec(asm.MustAssemble(`
		r1 = *(u32 *)(r1 + 0)
		r0 = *(u16 *)(r1 + 12)
		exit`), isa.LittleEndian)

	reports, err := verifier.Verify(spec, &verifier.Options{Platform: linux.Platform(&linux.Options{Type: ebpf.XDP})})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(reports[0].Refusal.Reason)
	// Output: read of 2 bytes at packet+12, but only 0 bytes are proved to be there
}

func TestLoadVerifiesOnRequest(t *testing.T) {
	spec := bpfvm.NewSpec(asm.MustAssemble("r0 = 2\nexit"), isa.LittleEndian)
	for options, want := range map[*linux.Options]error{
		{Type: ebpf.XDP, Verify: true}:       nil,
		{Type: ebpf.CGroupSKB}:               nil,
		{Type: ebpf.CGroupSKB, Verify: true}: verifier.Unsafe,
	} {
		collection, err := linux.Load(spec, options)
		if !errors.Is(err, want) {
			t.Errorf("with %+v: got %v, want %v", options, err, want)
		}
		if err == nil {
			_ = collection.Close()
		}
	}
}
