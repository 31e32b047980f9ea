package kernel

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// A spy keeps the program that a Platform has marked.
type spy struct {
	platform *Platform
	*link.Program
}

func (s *spy) Mark(p *link.Program) {
	s.platform.Mark(p)
	s.Program = p
}

// marked links an object to helpers that are never called.
func marked(t *testing.T, o *object.Object) *link.Program {
	t.Helper()
	m, err := loader.Read(o)
	if err != nil {
		t.Fatal(err)
	}
	s := &spy{platform: NewPlatform(m, &System{}, nil)}
	options := &bpfvm.Options{Engine: bpfvm.Interpreter, ContextInR1: true, Helpers: map[int32]bpfvm.Helper{}, Externs: map[string]bpfvm.Helper{}}
	idle := func(*bpfvm.Call) (uint64, error) { return 0, nil }
	for _, id := range m.HelpersCalled() {
		options.Helpers[id] = bpfvm.Helper{Name: loader.HelperName(id), Func: idle}
	}
	for _, ref := range m.Object.Refs {
		options.Maps, options.Externs[ref.Name] = append(options.Maps, &bpfvm.Map{Name: ref.Name}), bpfvm.Helper{Name: m.KernelName(ref), Func: idle}
	}
	for _, p := range m.Programs {
		s.platform.Add(p.Start, &Program{Hook: abi.Hook{Type: p.Type}})
	}
	if _, err := bpfvm.Load((*bpfvm.Spec)(object.HideFor(m.Object, s)), options); err != nil {
		t.Fatal(err)
	}
	return s.Program
}

var probeNames = map[sandbox.Probe]string{sandbox.TypedProbe: "typed", sandbox.UntypedProbe: "untyped"}

func TestLoadsAreMarkedAsTheSourceSays(t *testing.T) {
	testenv.Tool(t, "clang-19")
	for _, p := range cc.Programs(os.DirFS("testdata")) {
		for _, level := range []string{"-O0", "-O2"} {
			t.Run(p.Name+level, func(t *testing.T) {
				source, err1 := os.ReadFile("testdata/src/" + p.Name + ".c")
				file, err2 := p.Object("clang -target bpfel -mcpu=v4 -g -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu " + level)
				o, err3 := object.ParseELF(file)
				if err := errors.Join(err1, err2, err3); err != nil {
					t.Fatal(err)
				}
				got := map[int]string{}
				for at, ins := range marked(t, o).Code {
					if ins.Probe != sandbox.NoProbe {
						got[o.LineAt(at).Line] = probeNames[ins.Probe]
					}
				}
				for i, line := range strings.Split(string(source), "\n") {
					if _, want, _ := strings.Cut(line, "; // "); got[i+1] != want {
						t.Errorf("line %d is marked %q: %s", i+1, got[i+1], line)
					}
				}
			})
		}
	}
}

func TestMarksWhereCallsCannotBeFollowed(t *testing.T) {
	const last = "\nr0 = *(u8 *)(r6 + 0); exit\n"
	var tree strings.Builder // of 40⁷ calls
	for depth := range 7 {
		fmt.Fprintf(&tree, "f%d: %s exit\n", depth, strings.Repeat(fmt.Sprintf("call f%d;", depth+1), 40))
	}
	for _, test := range []struct{ name, section, code, want string }{
		{"recursion", "fentry", "r1 = *(u64 *)(r1 + 0); call f; exit; f: r6 = r1; if r1 == 0 goto +1; call f" + last, "typed"},
		{"recursion, and another pointer", "fentry", "r1 = *(u64 *)(r1 + 0); f: if r1 == 0 goto +1; call f" + last, "untyped"},
		{"recursion, and no pointer", "fentry", "f: if r1 == 0 goto +1; call f" + last, ""},
		{"a computed call", "fentry", "r1 = *(u64 *)(r1 + 0); callx r1" + last, "untyped"},
		{"a tree of calls", "fentry", "r6 = *(u64 *)(r1 + 0); call f0; goto end;" + tree.String() + "f7: exit; end:" + last, "untyped"},
		{"a tree of calls, and no source", "xdp", "call f0; goto end;" + tree.String() + "f7: exit; end:" + last, ""},
	} {
		unit, err := assembler.Assemble(".section " + test.section + ",\"ax\"\n.globl main\nmain:\n" + test.code)
		if err != nil {
			t.Fatal(test.name, err)
		}
		o, err := unit.Link("test.s")
		if err != nil {
			t.Fatal(test.name, err)
		}
		if got := probeNames[marked(t, o).Code[len(o.Code)-2].Probe]; got != test.want {
			t.Errorf("%s: the last load is marked %q, want %q", test.name, got, test.want)
		}
	}
}
