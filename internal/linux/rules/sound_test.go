package rules_test

import (
	"errors"
	"flag"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/rules"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/mutate"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
	"github.com/bpfvm/bpfvm/verifier"
)

var mutants = flag.Int("mutants", 20, "how many mutants of each program to try")

// The contracts must match what package linux's helpers do, so a mutant of a real
// program that the verifier accepts must not fault there.
func TestAcceptedMutantsDoNotFault(t *testing.T) {
	random, ran := rand.New(rand.NewPCG(1, 1)), 0
	for _, source := range []string{"packets", "maps", "resources", "calls"} {
		o, err := object.ParseELF(rules.Compile(t, "testdata/"+source+".c", "-O2", "-mcpu=v3"))
		if err != nil {
			t.Fatal(err)
		}
		for _, f := range o.Functions {
			// A tracepoint's size is known only when a program is attached to it.
			if !f.Program || f.Section == ".text" || strings.HasPrefix(f.Section, "tracepoint") {
				continue
			}
			for n := 0; n <= *mutants && (n == 0 || !testing.Short()); n++ {
				mutant := *o
				mutant.Code = slices.Clone(o.Code)
				if n > 0 {
					mutate.Instruction(random, &mutant.Code[f.Start+random.IntN(f.End-f.Start)])
				}
				if runIfAccepted(t, &mutant, f, random) {
					ran++
				}
			}
		}
	}
	if t.Logf("%d programs ran", ran); ran < 50 {
		t.Error("too few programs ran for the test to mean much")
	}
}

func runIfAccepted(t *testing.T, o *object.Object, f object.Function, random *rand.Rand) bool {
	spec, options := (*bpfvm.Spec)(object.Hide(o)), &linux.Options{Programs: []string{f.Name}, Engine: bpfvm.Interpreter, Budget: 100_000}
	reports, err := verifier.Verify(spec, &verifier.Options{Platform: linux.Platform(options), Steps: 10_000})
	if err != nil || reports[0].Refusal != nil {
		return false
	}
	collection, err := linux.Load(spec, options)
	if err != nil {
		return false // dead code can name what does not exist
	}
	defer collection.Close() //nolint:errcheck // It holds nothing to lose.
	for _, m := range collection.Maps {
		if s := m.Spec(); s.Type == ebpf.Hash {
			_ = m.Put(make([]byte, s.KeySize), make([]byte, s.ValueSize)) // a map that refuses just stays empty
		}
	}
	for range 6 {
		packet := make([]byte, 14+random.IntN(80))
		for i := range packet {
			packet[i] = byte(progen.Interesting(random))
		}
		_, err := collection.Programs[f.Name].Run(packet, nil)
		if fault, ok := errors.AsType[*bpfvm.Fault](err); ok && fault.Kind != bpfvm.OutOfBudget && !errors.Is(err, linux.ErrMissingHelper) {
			for at := f.Start; at < f.End; at++ {
				t.Log(at, isa.Format(o.Code, at))
			}
			t.Fatalf("%s is accepted, but faults on %x: %v", f.Name, packet, err)
		}
	}
	return true
}
