package bpfvm_test

import (
	"errors"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

func TestHardenedNeedsTheCompiler(t *testing.T) {
	spec := bpfvm.NewSpec(asm.MustAssemble("r0 = 0x12345678; exit"), isa.LittleEndian)
	_, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Interpreter, Hardened: true})
	wantError(t, err, "only compiled code can be hardened")

	module, err := bpfvm.Load(spec, &bpfvm.Options{Hardened: true})
	if errors.Is(err, errors.ErrUnsupported) {
		return // rather than interpret it unhardened
	}
	if err != nil || module.Engine() != bpfvm.Compiler {
		t.Fatalf("got %v, %v, want a compiled module", module, err)
	}
}
