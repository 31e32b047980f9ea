package build_test

import (
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

func TestWhatIsInlined(t *testing.T) {
	large := strings.Repeat("r0 += 1\n", 3000)
	for _, test := range []struct {
		name, source  string
		frames, calls int
	}{
		{"a small function, twice", "call f; call f; exit; f: r0 += 1; exit", 3, 0},
		{"a large one, once", "call f; exit; f:" + large + "exit", 2, 0},
		{"a large one, twice", "call f; call f; exit; f:" + large + "exit", 1, 2},
		{"recursion", "call f; exit; f: if r1 == 0 goto +2; r1 -= 1; call f; exit", 2, 1},
		{"the one target of a callx", "r6 = code_addr(f); callx r6; exit; f: r0 = 1; exit", 2, 0},
	} {
		f := compilertest.Build(compilertest.Link(t, test.source))
		if calls := strings.Count(f.String(), "\tcall ["); len(f.Frames) != test.frames || calls != test.calls {
			t.Errorf("%s: %d frames and %d calls, want %d and %d", test.name, len(f.Frames), calls, test.frames, test.calls)
		}
		if err := f.Check(); err != nil {
			t.Errorf("%s: %v", test.name, err)
		}
	}
}

func TestCopiesOfARecursiveFunction(t *testing.T) {
	for _, test := range []struct {
		name, body string
		frames     int
	}{
		{"a small one", "call f; call f; exit", 3},
		{"a large one", "call f; call f;" + strings.Repeat("r0 += 1;", 300) + "exit", 1},
		{"through another function", "call g; call g; exit; g: call f; call f; exit", 3},
		{"through callx", "r6 = code_addr(f); callx r6; callx r6; exit", 1},
	} {
		p := compilertest.Link(t, "call f; exit; f: r1 -= 1; if r1 != 0 goto +1; exit;"+test.body)
		f, _ := build.NewModule(p, nil).Into(ir.NewArena()).Translate(build.Plan{Entry: 2, Allowance: build.Allowance{Inline: 1 << 16}})
		if len(f.Frames) != test.frames {
			t.Errorf("%s: got %d frames, want %d", test.name, len(f.Frames), test.frames)
		}
	}
}

func TestOnlyLiveRegistersArePassed(t *testing.T) {
	f := compilertest.Build(compilertest.Link(t, "call f; exit; f: r0 = 0; if r3 == 0 goto +2; r3 -= 1; call f; exit"))
	if stores := strings.Count(f.String(), "store64"); stores != 2 {
		t.Errorf("got %d stores, want one for r3 and one for the result:\n%v", stores, f)
	}
}
