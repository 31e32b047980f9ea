package passes

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

// chainOf tests a register against n keys in turn. What a case does is a format for its number.
func chainOf(register string, n, first, stride int, does, otherwise string) string {
	var tests, cases strings.Builder
	for i := range n {
		fmt.Fprintf(&tests, "if %s == %d goto case%d;", register, first+i*stride, i)
		fmt.Fprintf(&cases, "case%d: %s; goto out;", i, strings.ReplaceAll(does, "#", fmt.Sprint(i*i+2)))
	}
	return tests.String() + otherwise + "; goto out;" + cases.String() + "out: exit"
}

const (
	chooses = "r0 = #"
	stores  = "*(u8 *)(r1 + #) = r4"
)

func TestSwitch(t *testing.T) {
	const clamp, table = `select\d+ < v\d+ \d+ v\d+ \d+$`, `= load`
	testPass(t, "switch", []example{
		{"constants", unknowns + chainOf("r3", 5, 10, 1, chooses, "r0 = 99"), counts{`branch`: 0, clamp: 1, `charge`: 1}, false},
		{"large constants", unknowns + chainOf("w3", 5, 10, 1, "r0 = -#", "r0 = 99"), counts{`branch`: 0, `load64`: 1}, false},
		{"keys around zero", unknowns + chainOf("w3", 5, -2, 1, chooses, "r0 = 99"), counts{`branch`: 0, `select32 < v\d+ 5\s`: 1}, false},
		{"a key with few bits", unknowns + `r3 &= 7;` + chainOf("r3", 5, 0, 1, chooses, "r0 = 99"), counts{`branch`: 0, `select`: 0}, false},
		{"sparse keys", unknowns + chainOf("w3", 5, 80, 1021, chooses, "r0 = 99"), counts{`branch`: 0, `select32 ==`: 1}, false},
		{"a default that does more", unknowns + chainOf("r3", 5, 0, 1, chooses, "call 1"), counts{`branch`: 1, `switch`: 0}, false},
		{"a set", unknowns + `if w3 == 9 goto out; if w3 == 10 goto out; if w3 == 13 goto out; if w3 == 32 goto out; call 1; out: exit`,
			counts{`branch`: 1, `shr64 \S+ v`: 1}, false},
		{"ranges", unknowns + `r3 &= 255; r0 = 1; r4 = r3; w4 += -48; if w4 < 10 goto out
			r0 = 2; r4 = r3; w4 += -65; w4 &= 255; if w4 < 26 goto out; r0 = 3; if r3 s> 96 goto out; r0 = 4; if r3 == 32 goto out; r0 = 3; out: exit`,
			counts{`branch`: 0}, false},
		{"many cases that act", unknowns + chainOf("r3", 12, 0, 1, stores, "r0 = 1"), counts{`branch`: 0, `switch`: 1, clamp: 1, table: 0}, false},
		{"few cases that act", unknowns + chainOf("r3", 6, 0, 1, stores, "r0 = 1"), counts{`branch`: 6}, true},
		{"two tests", unknowns + chainOf("r3", 2, 0, 1, chooses, "r0 = 1"), counts{`branch`: 2}, true},
		{"a test of another value", unknowns + `if r3 == 0 goto out; if r3 == 1 goto out; if r4 == 2 goto out; if r3 == 3 goto out; call 1; out: exit`,
			counts{`branch`: 4}, true},
		{"tests of a half and of the whole", unknowns + `if r3 == 0 goto out; if w3 == 1 goto out; if r3 == 2 goto out; if w3 == 3 goto out; call 1; out: exit`,
			counts{`branch`: 4}, true},
		{"a read between tests", unknowns + `if r3 == 0 goto out; if r3 == 1 goto out; r0 = *(u8 *)(r1 + 99); if r3 == 2 goto out; if r3 == 3 goto out; call 1; out: exit`,
			counts{`branch`: 4}, true},
	})
}

func TestHardenedCodeHasValueTablesButNoJumpTables(t *testing.T) {
	for does, want := range map[string]counts{chooses: {`branch`: 0}, stores: {`switch`: 0}} {
		p := compilertest.Link(t, unknowns+chainOf("r3", 20, 0, 1, does, "r0 = 1"))
		p.Layout.Hardened = true
		f := through(t, compilertest.Build(p), "switch", true)
		if pattern, got := want.mismatch(f); pattern != "" {
			t.Errorf("%q occurs %d times:\n%v", pattern, got, f)
		}
	}
}

// A table's row may stand for a path many times as long as another's.
func TestBudgetPaysForTheRow(t *testing.T) {
	const pays = `sub64 v\d+ v\d+`
	loop := strings.Replace(chainOf("r3", 40, 0, 1, chooses, "r0 = 1"), "out: exit", "out: r5 += r0; if r5 != r4 goto top; exit", 1)
	for source, want := range map[string]int{
		`top: r3 = *(u8 *)(r1 + 0);` + loop:                                   1,
		`top: r3 = *(u8 *)(r1 + 0);` + strings.Repeat(`r5 ^= r3;`, 40) + loop: 0,
	} {
		f := after(t, "budget", unknowns+source)
		if pattern, got := (counts{pays: want, `charge`: 0}).mismatch(f); pattern != "" {
			t.Errorf("%q occurs %d times:\n%v", pattern, got, f)
		}
	}
}
