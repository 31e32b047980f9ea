package object_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/cprograms"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// build runs a tool on source, in a file with that name, and returns the object.
func build(t *testing.T, name, source, tool string, flags ...string) []byte {
	t.Helper()
	if testing.Short() {
		t.Skip("emulators, which run the short tests, cope badly with child processes")
	}
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(source+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(testenv.Tool(t, tool), append(flags, name, "-o", "out.o")...)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	data, err := os.ReadFile(filepath.Join(dir, "out.o"))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func assemble(t *testing.T, source string) []byte {
	t.Helper()
	return build(t, "in.s", strings.ReplaceAll(source, ";", "\n"), "llvm-mc-19", "-triple=bpfel", "-filetype=obj")
}

func compile(t *testing.T, source string) []byte {
	t.Helper()
	return build(t, "in.c", "#define SEC(name) __attribute__((section(name), used))\n"+source, "clang-19", "-target", "bpfel", "-O2", "-g", "-c")
}

func mustParse(t *testing.T, data []byte) *object.Object {
	t.Helper()
	o, err := object.ParseELF(data)
	if err != nil {
		t.Fatal(err)
	}
	checkInvariants(t, o)
	return o
}

// outline lists the functions with their ranges, and stars the programs.
func outline(o *object.Object) string {
	var words []string
	for _, f := range o.Functions {
		words = append(words, fmt.Sprintf("%s%s[%d:%d]", map[bool]string{true: "*"}[f.Program], f.Name, f.Start, f.End))
	}
	return strings.Join(words, " ")
}

func refNamed(t *testing.T, o *object.Object, name string) (int, object.Ref) {
	t.Helper()
	i := slices.IndexFunc(o.Refs, func(r object.Ref) bool { return r.Name == name })
	if i < 0 {
		t.Fatalf("there is no Ref %q in %+v", name, o.Refs)
	}
	return i, o.Refs[i]
}

func TestLayout(t *testing.T) {
	for _, test := range []struct{ name, source, functions, code string }{
		{"no symbols", "r0 = 1; exit", "*.text[0:2]", "r0 = 1; exit"},
		{
			"symbols without type or size, and a label",
			".globl a, b; a: call helper; loop: goto loop; helper: exit; b: exit",
			"*a[0:2] helper[2:3] *b[3:4]", "call pc+1; goto -1; exit; exit",
		},
		{
			"a stripped static function",
			".globl a; .type a,@function; a: call .Lb; exit; .size a, 16; .Lb: r0 = 2; exit",
			"*a[0:2] .text+0x10[2:4]", "call pc+1; exit; r0 = 2; exit",
		},
		{
			"padding is dropped",
			".globl a; a: call b; exit; .p2align 6; b: exit; .p2align 6",
			"*a[0:2] b[2:3]", "call pc+1; exit; exit",
		},
		{
			"a call that does not return",
			".globl a; .type b,@function; .type c,@function; a: call c; b: call a; c: exit",
			"*a[0:3] b[3:6] c[6:7]", "call pc+5; call btf 0; exit; call pc-4; call btf 0; exit; exit",
		},
		{
			"a static program beside a static subroutine",
			".globl a; a: call c; exit; .section tc,\"ax\"; .type b,@function; .type c,@function; b: exit; c: exit",
			"*a[0:2] *b[2:3] c[3:4]", "call pc+2; exit; exit; exit",
		},
		{
			"what is left of a weak program that was overridden",
			".section xdp,\"ax\"; r0 = 0; exit; .globl a; .type a,@function; a: r0 = 2; exit",
			"xdp[0:2] *a[2:4]", "r0 = 0; exit; r0 = 2; exit",
		},
		{"the global name of two", "local: .globl global; global: exit", "*global[0:1]", "exit"},
		{"a section without flags", ".section xdp; .type a,@function; a: exit", "*a[0:1]", "exit"},
		{
			"an address before its section",
			".data; .Lx: .quad 0; .text; r1 = .Lx - 8 ll; exit",
			"*.text[0:3]", "r1 = map_val(map_by_idx(0)) - 8; exit",
		},
		{
			"a static map, by its offset",
			".section maps,\"aw\"; one: .zero 20; two: .zero 20; .text; r1 = two ll; exit",
			"*.text[0:3]", "r1 = map_by_idx(1); exit",
		},
	} {
		t.Run(test.name, func(t *testing.T) {
			o := mustParse(t, assemble(t, test.source))
			if got := outline(o); got != test.functions {
				t.Errorf("got functions %s, want %s", got, test.functions)
			}
			if want := asm.MustAssemble(test.code); !slices.Equal(o.Code, want) {
				t.Errorf("got code %v, want %v", o.Code, want)
			}
		})
	}
}

func TestLinkErrors(t *testing.T) {
	for source, want := range map[string]string{
		".section license; .byte 0":                                         "has no code",
		".globl a; .type b,@function; a: r0 = 1; b: exit":                   `runs off the end of function "a"`,
		".globl a; .type b,@function; a: call 5; b: exit":                   `runs off the end of function "a"`,
		".globl a; .type b,@function; a: r0 = 1 ll; b: exit":                `runs off the end of function "a"`,
		".globl a; .type b,@function; a: if r1 == 0 goto +1; exit; b: exit": `function "a", instruction 0: the jump leaves`,
		"call " + strings.Repeat("x", 513) + "; exit":                       "the limit is 512",
		"exit; .byte 1": "not a multiple of 8",
		"call x; exit; .data; .globl x; x: .quad 0":                  `calls "x", which is data`,
		"a: exit; .data; .long a":                                    "in 32 bits",
		"a: exit; .data; .quad a + 4":                                "not an instruction",
		"r1 = m + 4 ll; exit; .section maps,\"aw\"; m: .zero 20":     "where no map starts",
		"exit; .bss; .zero 0x10000001":                               "past the limit of 268435456",
		"exit; .bss; .zero 0x8000001; .comm more, 0x8000000":         `"more" has 134217728 bytes`,
		"exit; .section maps,\"aw\",@nobits; m: .zero 0x10000000000": "past the limit",
		"exit; .zero 8 << 21":                                        "the limit is 2097152",
	} {
		t.Run(want, func(t *testing.T) {
			if _, err := object.ParseELF(assemble(t, source)); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want an error with %q", err, want)
			}
		})
	}
}

func TestFlawsReachOnlyCallers(t *testing.T) {
	o := mustParse(t, assemble(t, `.globl open, leaving, calling, pointing, invalid, good, mutual
		open: r0 = 1
		leaving: if r1 == 0 goto +1; exit
		calling: call leaving; call mutual; exit
		mutual: call calling; exit
		pointing: r1 = invalid ll; exit
		good: call good; exit
		invalid: .quad 0xff`))
	isolated, flaws, err := o.Isolate()
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]string{"open": "runs off", "leaving": "leaves", "calling": "leaves", "mutual": "leaves", "pointing": "0xff", "invalid": "0xff"}
	for _, f := range o.Functions {
		flaw, changed := flaws[f.Start], !slices.Equal(o.Code[f.Start:f.End], isolated.Code[f.Start:f.End])
		if bad := want[f.Name] != ""; bad != (flaw != nil) || bad != changed || bad && !strings.Contains(flaw.Reason, want[f.Name]) {
			t.Errorf("%s: got %v, want %q", f.Name, flaw, want[f.Name])
		}
	}
}

func TestStrippedObjects(t *testing.T) {
	for source, refused := range map[string]bool{
		`SEC("xdp") long f(void) { return 1L << 40; }`:                                                            false,
		`int x; SEC("xdp") int f(void) { return x; }`:                                                             true,
		`int m[5] SEC(".maps"); SEC("xdp") int f(void) { return 1; }`:                                             true,
		`int g(void); SEC("xdp") int f(void) { return g(); }`:                                                     true,
		`static __attribute__((noinline)) int g(int *p) { return *p; } SEC("xdp") int f(int *p) { return g(p); }`: true,
	} {
		o, err := object.ParseELF(build(t, "in.o", string(compile(t, source)), "llvm-strip-19"))
		if err == nil {
			if _, flaws, _ := o.Isolate(); len(flaws) > 0 {
				err = flaws.First(o.Programs())
			}
		}
		if refused != (err != nil) || refused && !strings.Contains(err.Error(), "has been stripped") {
			t.Errorf("%s: got %v", source, err)
		}
	}
}

// Without a compiler's note to go by, the GNU assembler must be known by its habits.
func TestGNUAssembler(t *testing.T) {
	o := mustParse(t, build(t, "in.s", ".data\n.quad 0\n.globl x\nx: .quad 0, 0\n.text\nlddw %r1, x+8\nsdiv %r1, 2\nexit", "bpf-as", "-mxbpf"))
	if want := asm.MustAssemble("r1 = map_val(map_by_idx(0)) + 16; r1 s/= 2; exit"); !slices.Equal(o.Code, want) {
		t.Errorf("got %v, want %v", o.Code, want)
	}
}

// Another tool may give LLVM's output the sections that the GNU assembler always has.
func TestLLVMIsNotTakenForGNU(t *testing.T) {
	o := mustParse(t, assemble(t, `exit; .section .shstrtab; .bss; .zero 8; .data; .quad x + 1; .globl x; x: .quad 0`))
	if _, data := refNamed(t, o, ".data"); data.Pointers[0].Addend != 9 {
		t.Errorf("got %+v, want a pointer to byte 9", data.Pointers)
	}
}

func TestMaps(t *testing.T) {
	o := mustParse(t, compile(t, `
		struct inner { int (*type)[2]; } inner SEC(".maps");
		SEC("xdp") int first(void *ctx) { return 1; }
		SEC("xdp") int second(void *ctx) { return 2; }
		struct { int (*type)[3]; int (*values[])(void *); } programs SEC(".maps") = {.values = {[2] = second}};
		struct { int (*type)[12]; struct inner *values[]; } outer SEC(".maps") = {.values = {&inner}};
		int legacy[5] SEC("maps") = {1, 4, 8, 100};
		int named[5] SEC("maps/named") = {2};
		char _license[] SEC("license") = "MIT";`))
	inner, _ := refNamed(t, o, "inner")
	for _, want := range []object.Ref{
		{Name: "programs", Section: ".maps", Size: 32, Pointers: []object.Pointer{{Offset: 24, Ref: object.InCode, Addend: 2}}},
		{Name: "outer", Section: ".maps", Offset: 40, Size: 16, Pointers: []object.Pointer{{Offset: 8, Ref: inner}}},
		{Name: "legacy", Section: "maps", Size: 20, Contents: []byte{0: 1, 4: 4, 8: 8, 12: 100, 19: 0}},
		{Name: "named", Section: "maps/named", Size: 20, Contents: []byte{0: 2, 19: 0}},
	} {
		_, got := refNamed(t, o, want.Name)
		if want.Kind = object.Map; want.Contents == nil {
			got.Contents = nil
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v\nwant %+v", got, want)
		}
	}
	if o.License != "MIT" || len(o.Refs) != 5 {
		t.Errorf("got license %q and %d Refs, want MIT and only the five maps", o.License, len(o.Refs))
	}
}

func TestTypes(t *testing.T) {
	o := mustParse(t, compile(t, `
		extern int CONFIG_HZ __attribute__((section(".kconfig")));
		extern const long jiffies __attribute__((section(".ksyms")));
		extern void maybe(void) __attribute__((section(".ksyms"), weak));
		struct task { int a, pid; } __attribute__((preserve_access_index));
		SEC("xdp") int one(void) { return CONFIG_HZ + jiffies + !!maybe; }
		SEC("tc") int two(struct task *t) { return t->pid; }`))
	types, err := o.Types()
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []object.Ref{
		{Kind: object.ExternVariable, Name: "CONFIG_HZ", Section: ".kconfig"},
		{Kind: object.ExternVariable, Name: "jiffies", Section: ".ksyms"},
		{Kind: object.ExternFunction, Name: "maybe", Section: ".ksyms", Weak: true},
	} {
		if _, got := refNamed(t, o, want.Name); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
		if got := types.Externs[want.Name]; got.Section != want.Section || got.Type.TypeName() != want.Name {
			t.Errorf("%s is declared as %+v", want.Name, got)
		}
	}
	two := o.Functions[1].Start
	if len(types.CORE) != 1 || types.Funcs[two].Name != "two" {
		t.Fatalf("got %+v", types)
	}
	r := types.CORE[0]
	if _, isStruct := r.Type.(*btf.Struct); !isStruct || r.Index != two || r.Access != "0:1" || r.Kind != 0 {
		t.Errorf("got %+v, want the offset of task.pid at %d", r, two)
	}
	if line := o.LineAt(two); line == nil || filepath.Base(line.File) != "in.c" || line.Line != 8 || !strings.Contains(line.Text, "t->pid") {
		t.Errorf("got line %+v, want in.c:8", line)
	}
}

func TestNoBTF(t *testing.T) {
	o := mustParse(t, cprograms.Named("calls").Committed(cprograms.Unoptimized))
	if _, err := o.Types(); !errors.Is(err, object.ErrNoBTF) {
		t.Errorf("got %v, want ErrNoBTF", err)
	}
}
