package passes

import (
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

func TestPacketAccessesAreProved(t *testing.T) {
	const load = "r6 = r1; r7 = *(u32 *)(r6 + 0); r8 = *(u32 *)(r6 + 4);"
	const test, use = "r2 = r7; r2 += 14; r0 = 0; if r2 > r8 goto out;", "r0 = *(u16 *)(r7 + 12); out: exit"
	for _, c := range []struct {
		name, source string
		proved       bool
	}{
		{"after a comparison", load + test + use, true},
		{"across a helper that is confined", load + "r1 = r10; r1 += -16; call 2; r1 = r6;" + load + test + use, true},
		{"in a function", load + test + "r1 = r7; call f; out: exit; f: r0 = *(u16 *)(r1 + 12); exit", true},
		{"at a variable offset", load + "r3 = *(u8 *)(r6 + 12); r7 += r3;" + test + use, true},
		{"after another field is written", "*(u32 *)(r1 + 12) = 99;" + load + test + use, true},
		{"one byte further", load + test + "r0 = *(u16 *)(r7 + 13); out: exit", false},
		{"after data_end is written", "*(u32 *)(r1 + 4) = -1;" + load + test + use, false},
		{"after a helper that may write it", "r6 = r1; call 1; r1 = r6;" + load + test + use, false},
	} {
		p := compilertest.Link(t, c.source)
		p.Layout.ContextInR1 = true
		if f := through(t, compilertest.Build(p), "budget", true); f.Has(ir.Guard, ir.Speculate) == c.proved {
			t.Errorf("%s: proved should be %v:\n%v", c.name, c.proved, f)
		}
	}
}

func TestAKeyStaysInRegisters(t *testing.T) {
	f := after(t, "lower", "*(u64 *)(r10 - 16) = r2; *(u32 *)(r10 - 8) = 7; r1 = r10; r1 += -16; call 2; exit")
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			if v.Op == ir.Store && v.Args[0].Op != ir.State && !b.Cold {
				t.Errorf("%v is on the usual path:\n%v", v, f)
			}
		}
	}
}
