package enginetest

import (
	"errors"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// A comparison of programs that all fault at once would pass and show nothing.
func TestGeneratedProgramsRunDeep(t *testing.T) {
	if testing.Short() {
		t.Skip("this tests the generator, which is the same everywhere")
	}
	const count = 400
	forms, kinds := map[*isa.Form]bool{}, map[bpfvm.FaultKind]int{}
	finished, mean := 0, 0.0
	for seed := range uint64(count) {
		r, err := NewReference(progen.Generate(seed))
		if err != nil {
			t.Fatal(err)
		}
		var instructions, ran float64
		for at, ins := range r.subject.object.Code {
			if form := ins.Form(); form != nil {
				if instructions++; r.Ran[at] {
					forms[form] = true
					ran++
				}
			}
		}
		mean += ran / instructions / count
		if r.expectations[0].err == nil {
			finished++
		}
		for _, e := range r.expectations {
			if fault, ok := errors.AsType[*bpfvm.Fault](e.err); ok {
				kinds[fault.Kind]++
			}
		}
	}
	t.Logf("%d of %d programs finish their first run; on average %.0f%% of a program runs; faults: %v", finished, count, 100*mean, kinds)
	if finished < count*7/10 || mean < 0.7 {
		t.Error("too many programs end early")
	}
	for form := range isa.Forms() {
		if !forms[form] {
			t.Errorf("no program runs %s", form.LLVM)
		}
	}
	for kind := bpfvm.OutOfBounds; kind <= bpfvm.HelperFailed; kind++ {
		if kinds[kind] == 0 && kind != bpfvm.Canceled {
			t.Errorf("no run ends with %q", kind)
		}
	}
}
