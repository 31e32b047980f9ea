package bpfvm_test

import (
	"encoding/binary"
	"errors"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// This file holds what the tests of the API share.

func assemble(source string) []isa.Instruction {
	return asm.MustAssemble(strings.ReplaceAll(source, ";", "\n"))
}

func specOf(source string) *bpfvm.Spec { return bpfvm.NewSpec(assemble(source), isa.LittleEndian) }

// specWith returns a Spec with what only an ELF object could otherwise give it.
func specWith(source string, complete func(*object.Object)) *bpfvm.Spec {
	o := object.FromCode(assemble(source), isa.LittleEndian)
	complete(o)
	return (*bpfvm.Spec)(object.Hide(o))
}

func mustLoad(t testing.TB, spec *bpfvm.Spec, options bpfvm.Options) *bpfvm.Module {
	t.Helper()
	module, err := bpfvm.Load(spec, &options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { module.Close() })
	return module
}

func mustFind(t testing.TB, module *bpfvm.Module, name string) *bpfvm.Program {
	t.Helper()
	program, err := module.Program(name)
	if err != nil {
		t.Fatal(err)
	}
	return program
}

func mustProgram(t testing.TB, source string, options bpfvm.Options) *bpfvm.Program {
	t.Helper()
	return mustFind(t, mustLoad(t, specOf(source), options), "")
}

type helperFunc = func(*bpfvm.Call) (uint64, error)

// withHelpers returns options in which the functions are helpers 1, 2 and so on, and may do anything.
func withHelpers(engine bpfvm.Engine, funcs ...helperFunc) bpfvm.Options {
	options := bpfvm.Options{Engine: engine, Helpers: map[int32]bpfvm.Helper{}}
	for i, f := range funcs {
		options.Helpers[int32(i+1)] = bpfvm.Helper{Func: f, MovesInput: true, TailCalls: true}
	}
	return options
}

func doNothing(*bpfvm.Call) (uint64, error) { return 0, nil }

// runnable is a Program or a Runner.
type runnable interface {
	Run([]byte) (uint64, error)
}

func wantResult(t testing.TB, p runnable, input []byte, want uint64) {
	t.Helper()
	if got, err := p.Run(input); got != want || err != nil {
		t.Errorf("got %#x and error %v, want %#x", got, err, want)
	}
}

// wantFault runs p, which must end with a kind of fault whose text holds a phrase.
func wantFault(t testing.TB, p runnable, input []byte, kind bpfvm.FaultKind, phrase string) bpfvm.Fault {
	t.Helper()
	r0, err := p.Run(input)
	fault, ok := errors.AsType[*bpfvm.Fault](err)
	if !ok || r0 != 0 || fault.Kind != kind || !errors.Is(err, kind) {
		t.Fatalf("got %#x and error %v, want a fault of kind %q", r0, err, kind)
	}
	wantError(t, err, phrase)
	return *fault
}

func wantError(t testing.TB, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Errorf("got error %v, want one with %q", err, phrase)
	}
}

// word returns an input that holds n.
func word(n uint64) []byte { return binary.LittleEndian.AppendUint64(nil, n) }
