package passes

import (
	"regexp"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

// These tests check that each pass does its job, and leaves alone what it must.
// That the result is right is for internal/testing/enginetest, which runs it.

// An example is a program, and how often each pattern occurs in its IR after a pass.
type example struct {
	name, source string
	want         counts
	// nearMiss is set where the point is that the pass does not act.
	nearMiss bool
}

type counts map[string]int

// unknowns gives r3, r4 and r5 values that nothing is known about.
const unknowns = "r5 = *(u64 *)(r1 + 16); r3 = *(u64 *)(r1 + 0); r4 = *(u64 *)(r1 + 8);"

// through runs the passes up to the last with a name, with or without those of that name.
func through(t *testing.T, f *ir.Func, name string, with bool) *ir.Func {
	t.Helper()
	all := slices.Concat(Early, Late)
	for all[len(all)-1].Name != name {
		all = all[:len(all)-1]
	}
	f.Tidy()
	for _, pass := range all {
		// prove does much of what simplify does, at greater cost.
		if with || pass.Name != name && (name != "simplify" || pass.Name != "prove") {
			pass.Run(f)
		}
		if err := f.Check(); err != nil {
			t.Fatalf("after %s: %v\n%v", pass.Name, err, f)
		}
	}
	return f
}

func after(t *testing.T, name, source string) *ir.Func {
	t.Helper()
	return through(t, compilertest.Build(compilertest.Link(t, source)), name, true)
}

// mismatch returns a pattern that f does not have as often as it should.
func (c counts) mismatch(f *ir.Func) (pattern string, got int) {
	for pattern, want := range c {
		if got := len(regexp.MustCompile(`(?m)`+pattern).FindAllString(f.String(), -1)); got != want {
			return pattern, got
		}
	}
	return "", 0
}

func testPass(t *testing.T, name string, examples []example) {
	t.Helper()
	for _, e := range examples {
		t.Run(e.name, func(t *testing.T) {
			f := after(t, name, e.source)
			if pattern, got := e.want.mismatch(f); pattern != "" {
				t.Fatalf("%q occurs %d times, want %d:\n%v", pattern, got, e.want[pattern], f)
			}
			without := through(t, compilertest.Build(compilertest.Link(t, e.source)), name, false)
			if pattern, _ := e.want.mismatch(without); pattern == "" && !e.nearMiss {
				t.Errorf("the example holds without %s:\n%v", name, without)
			}
		})
	}
}

func TestTidyRemovesNestedTrivialPhis(t *testing.T) {
	f := compilertest.Build(compilertest.Link(t, unknowns+`
		outer: r6 = 0
		inner: r6 += 1; if r6 < r4 goto inner
		r5 += 1; if r5 < r4 goto outer
		r0 = r3; exit`))
	f.Tidy()
	if pattern, got := (counts{"= phi": 2}).mismatch(f); pattern != "" {
		t.Errorf("got %d phis, want only the two counters':\n%v", got, f)
	}
}
