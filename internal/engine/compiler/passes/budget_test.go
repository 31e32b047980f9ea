package passes

import (
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
	"github.com/bpfvm/bpfvm/isa"
)

func TestBudgetIsCheckedOnlyIfItCanRunOut(t *testing.T) {
	for _, c := range []struct {
		source  string
		budget  uint64
		checked bool
	}{
		{`r0 = 1; r0 += 1; exit`, 3, false},
		{`r0 = 1; r0 += 1; exit`, 2, true},
		{`call 1; exit`, 1000, true},
		{`r6 = 0; loop: r0 = *(u8 *)(r1 + 0); r6 += 1; if r6 < 80 goto loop; exit`, 1000, true},
	} {
		p := compilertest.Link(t, c.source)
		p.Layout.Budget = c.budget
		if f := through(t, compilertest.Build(p), "budget", true); f.Has(ir.SpendFuel) != c.checked {
			t.Errorf("with a budget of %d, a check should be %v:\n%v", c.budget, c.checked, f)
		}
	}
}

// While the code is in Go for fuel, the collector could free what a body has loaded, and a fault would leave its lock held.
func TestNoCheckComesInABody(t *testing.T) {
	for filler := maxUnchecked - 8; filler <= maxUnchecked; filler++ {
		f := after(t, "budget", "again:"+strings.Repeat("r8 = 0;", filler)+"r1 = r10; r1 += -16; call 2; if r0 != 0 goto again; exit")
		var locking, unlocking *ir.Block
		for _, b := range f.Blocks {
			for _, v := range b.Values {
				switch {
				case v.Op == ir.Atomic && v.Cond == isa.AtomicCmpXchg:
					locking = b
				case v.Op == ir.Atomic:
					unlocking = b
				case v.Op == ir.SpendFuel && locking != nil && unlocking == nil && !b.Cold:
					t.Fatalf("after %d instructions, %v is under the lock:\n%v", filler, v, f)
				}
			}
		}
		if locking == nil || unlocking == nil {
			t.Fatalf("there is no body:\n%v", f)
		}
	}
}

func TestBudget(t *testing.T) {
	testPass(t, "budget", []example{
		{"straight code pays once", `r0 = 1; r0 += 1; exit`, counts{`spendfuel64 v\d+ \[3\]`: 1, `spendfuel`: 1, `count`: 0}, false},
		{"a loop pays on each turn", `loop: r0 = *(u8 *)(r1 + 0); if r0 != 0 goto loop; exit`,
			counts{`spendfuel64 v\d+ \[2\]`: 1}, false},
		{"a short counted loop pays afterwards", `r6 = 0; loop: r0 = *(u8 *)(r1 + 0); r6 += 1; if r6 < 800 goto loop; exit`,
			counts{`spendfuel64 v\d+ \[2402\]`: 1, `spendfuel`: 1}, false},
		{"a long one does not", `r6 = 0; loop: r0 = *(u8 *)(r1 + 0); r6 += 1; if r6 < 80000 goto loop; exit`,
			counts{`spendfuel64 v\d+ \[24\]`: 1}, false},
		{"a slightly longer path goes uncounted", `r0 = 0; r0 = 0; if r2 == 0 goto +1; r0 = *(u8 *)(r1 + 0); exit`,
			counts{`spendfuel64 v\d+ \[4\]`: 1, `add64 v\d+ -`: 0}, false},
		{"a much longer one is made up", `if r2 == 0 goto +4; r0 = *(u8 *)(r1 + 0); r0 = *(u8 *)(r1 + 0); r0 = *(u8 *)(r1 + 0); r0 += 1; exit`,
			counts{`spendfuel64 v\d+ \[2\]`: 1, `add64 v\d+ -4`: 1}, false},
		{"a helper sees the fuel up to date", `r1 = 0; call 1; exit`, counts{`add64 v\d+ -2\n\tstore64 state 0 v\d+\n\tcallout`: 1}, false},
	})
}
