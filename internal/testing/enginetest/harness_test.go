package enginetest

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
)

func mustReference(t *testing.T, text string) *Reference {
	t.Helper()
	p, err := progen.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	r, err := NewReference(p)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// Running one program against another's reference stands in for an engine with a bug.
func TestCheckSeesEachDifference(t *testing.T) {
	const header, long = "#! length=32\n", "r0 += 1; if r0 < 50000 goto -2; exit"
	for _, test := range []struct{ right, wrong, want string }{
		{"r0 = 1; exit", "r0 = 2; exit", "got r0 = 0x2"},
		{"*(u8 *)(r1 + 3) = 1; exit", "*(u8 *)(r1 + 3) = 2; exit", "input+3 holds 02"},
		{"r1 = var_addr(1); *(u8 *)(r1 + 9) = 1; exit", "r1 = var_addr(1); *(u8 *)(r1 + 9) = 2; exit", "variable+9"},
		{"r1 = map_val(map_by_idx(0)) + 0; *(u8 *)(r1 + 0) = 1; exit", "r1 = map_val(map_by_idx(0)) + 0; *(u8 *)(r1 + 0) = 2; exit", ".data+0"},
		{"r2 = 0; call 5; *(u8 *)(r0 + 0) = 1; exit", "r2 = 0; call 5; *(u8 *)(r0 + 0) = 2; exit", "lent memory"},
		{"r5 = 1; call 2; r0 = 0; exit", "r5 = 2; call 2; r0 = 0; exit", "helper call 0"},
		{"call 2; r0 = 0; exit", "r0 = 1; r0 = 0; exit", "0 helper calls"},
		{"r0 = 0; r3 = *(u8 *)(r0 + 0); exit", "r3 = *(u8 *)(r0 + 0); r0 = 0; exit", "instruction 0"},
		// These differ only where the input is exactly one byte short, or empty.
		{"r0 = *(u8 *)(r1 + 20); r0 = 0; exit", "r0 = *(u8 *)(r1 + 19); r0 = 0; exit", "on 20 bytes"},
		{"r0 = 1; r0 = 1; exit", "if r2 == 0 goto +1; r0 = 1; exit", "on 0 bytes"},
	} {
		r := mustReference(t, header+test.right)
		r.subject = mustReference(t, header+test.wrong).subject
		if err := r.Check(Engines()[0]); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%q against %q: got %v, want a mention of %q", test.wrong, test.right, err, test.want)
		}
	}

	r := mustReference(t, header+long)
	e, stopped := r.expectations[0], &outcome{err: bpfvm.OutOfBudget}
	if budgets := r.budgets(); !slices.Equal(budgets, []uint64{100_001, (100_001 - Slack - 1) / 2}) {
		t.Errorf("the budgets are %d", budgets)
	}
	if e.judge(stopped, 100_001, bpfvm.Compiler) == nil || e.judge(e.outcome, 17_000, bpfvm.Compiler) == nil {
		t.Error("a run that breaks the budget's licence passes")
	}
	if err := errors.Join(e.judge(stopped, 100_000, bpfvm.Compiler), e.judge(e.outcome, 18_000, bpfvm.Compiler)); err != nil {
		t.Error("a run within the budget's licence fails:", err)
	}
}

func TestGuards(t *testing.T) {
	for _, offset := range []int{-guardSize, -1, 5, 4 + guardSize} {
		b := newBuffer("input", 5, 3)
		clear(b.data)
		if err := b.checkGuards(); err != nil {
			t.Fatal(err)
		}
		b.whole[b.start+offset] = 0
		if b.checkGuards() == nil {
			t.Errorf("a write at offset %d goes unseen", offset)
		}
	}
}

func TestShrink(t *testing.T) {
	misaligned := func(p *progen.Program) bool {
		r, err := NewReference(p)
		return err == nil && errors.Is(r.expectations[0].err, bpfvm.Misaligned)
	}
	p := progen.Generate(1)
	p.Lines = slices.Insert(p.Lines, 1, "r7 = r10", "r0 = 5", "lock *(u32 *)(r7 - 9) += w0")
	if small := shrink(p, misaligned); len(small.Lines) != 3 || !misaligned(small) {
		t.Errorf("%d lines were shrunk to\n%v", len(p.Lines), small)
	}
}
