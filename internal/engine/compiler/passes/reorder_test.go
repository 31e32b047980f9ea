package passes

import (
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

func TestReorderAddsTheRunningSumLast(t *testing.T) {
	f := after(t, "reorder", `r0 = 0
		loop: r3 = *(u8 *)(r1 + 0); r4 = *(u16 *)(r1 + 2); r5 = *(u8 *)(r1 + 4)
		r0 += r3; r0 += r4; r0 += r5
		if r0 < 999 goto loop; exit`)
	_, latch := f.Loops[0].Edges()
	sum := f.Loops[0].Header.Phis[0]
	if next := sum.Args[latch]; next.Op != ir.Add || !slices.Contains(next.Args, sum) {
		t.Errorf("the sum passes through more than one addition in a turn:\n%v", f)
	}
}
