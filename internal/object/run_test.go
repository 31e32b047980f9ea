package object_test

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/cprograms"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
	"github.com/bpfvm/bpfvm/isa"
)

// These tests run what compilers emit through the public API, and compare with native builds.

var engines = sync.OnceValue(func() []bpfvm.Engine {
	spec := bpfvm.NewSpec(asm.MustAssemble("exit"), isa.LittleEndian)
	if _, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Compiler}); errors.Is(err, errors.ErrUnsupported) {
		return []bpfvm.Engine{bpfvm.Interpreter}
	}
	return []bpfvm.Engine{bpfvm.Interpreter, bpfvm.Compiler}
})

// load supplies what externs.c declares.
func load(t *testing.T, elf []byte, engine bpfvm.Engine) (*bpfvm.Module, *bpfvm.Program) {
	t.Helper()
	spec, err := bpfvm.Parse(elf)
	if err != nil {
		t.Fatal(err)
	}
	module, err := bpfvm.Load(spec, &bpfvm.Options{
		Engine:    engine,
		Variables: []bpfvm.Variable{{Name: "host_bytes", Data: []byte{1, 2, 3, 4}}},
		Externs: map[string]bpfvm.Helper{
			"host_scale": {Func: func(c *bpfvm.Call) (uint64, error) { return c.Arg(0)*c.Arg(1) + 1, nil }},
			"host_length": {Func: func(c *bpfvm.Call) (uint64, error) {
				text, err := c.CString(c.Arg(0), 100)
				return uint64(len(text)), err
			}},
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { module.Close() })
	program, err := module.Program("run")
	if err != nil {
		t.Fatal(err)
	}
	return module, program
}

// check runs one build of p on each engine.
func check(t *testing.T, p cc.Program, elf []byte) {
	t.Helper()
	want := p.Result
	if bigEndian := elf[5] == 2; bigEndian {
		want = p.BigEndianResult
	}
	for _, engine := range engines() {
		_, program := load(t, elf, engine)
		if got, err := program.Run(slices.Clone(p.Input)); got != want || err != nil {
			t.Errorf("%v: got %#x, %v; want %#x", engine, got, err, want)
		}
	}
}

// checkBuilds compiles p with each command, and checks the result.
func checkBuilds(t *testing.T, p cc.Program, commands ...string) {
	if testing.Short() {
		t.Skip("compiling is slow")
	}
	for _, command := range commands {
		t.Run(p.Name+"/"+command, func(t *testing.T) {
			t.Parallel()
			elf, err := p.Object(command)
			if errors.Is(err, cc.ErrNoTool) {
				testenv.Missing(t, err.Error())
			}
			if err != nil {
				t.Fatal(err)
			}
			check(t, p, elf)
		})
	}
}

// clang19 skips a test on a machine whose clang may be too old, or lack the BPF target.
func clang19(t *testing.T) { testenv.Tool(t, "clang-19") }

func TestCommittedWorkloads(t *testing.T) {
	for _, w := range workloads.All() {
		t.Run(w.Name, func(t *testing.T) { check(t, w.Program, w.ELF) })
	}
}

// The benchmark runs each workload many times, so none may depend on what it left in its globals.
func TestWorkloadsRepeat(t *testing.T) {
	for _, w := range workloads.All() {
		_, program := load(t, w.ELF, bpfvm.Auto)
		for run := range 3 {
			if got, err := program.Run(w.Input); got != w.Result || err != nil {
				t.Errorf("%s, run %d: got %#x, %v; want %#x", w.Name, run, got, err, w.Result)
			}
		}
	}
}

func TestWorkloadBuilds(t *testing.T) {
	clang19(t)
	for _, w := range workloads.All() {
		checkBuilds(t, w.Program,
			"clang -target bpfel -O2 -mcpu=v1", "clang -target bpfel -O2 -mcpu=v2", "clang -target bpfel -O2 -mcpu=v3",
			"clang -target bpfel -O2 -mcpu=v4", "clang -target bpfeb -O2 -mcpu=v1", "clang -target bpfeb -O2 -mcpu=v4",
			"bpf-gcc -O2 -fno-strict-aliasing -fno-tree-loop-distribute-patterns")
	}
}

func TestCommittedPrograms(t *testing.T) {
	for _, p := range cprograms.All() {
		for _, build := range cprograms.Builds {
			t.Run(p.Name+build, func(t *testing.T) { check(t, p, p.Committed(build)) })
		}
	}
}

func TestProgramBuilds(t *testing.T) {
	clang19(t)
	for _, p := range cprograms.All() {
		checkBuilds(t, p,
			"clang -target bpfel -O0 -mcpu=v4 -g", "clang -target bpfel -O1 -mcpu=v2", "clang -target bpfel -O2 -mcpu=v1",
			"clang -target bpfel -Os -mcpu=v3 -ffunction-sections -fdata-sections", "clang -target bpfel -O2 -fcommon",
			"clang -target bpfel -O2 -falign-functions=64", "clang -target bpfeb -O0",
			"bpf-gcc -O0", "bpf-gcc -O1 -g", "bpf-gcc -O2 -gbtf -mco-re", "bpf-gcc -O2 -fno-ident", "bpf-gcc -O2 -mbig-endian",
			"bpf-gcc -Os -ffunction-sections -fdata-sections", "bpf-gcc -O2 -mxbpf -DXBPF")
	}
}

func TestGlobalsByName(t *testing.T) {
	p := cprograms.Named("globals")
	for _, build := range cprograms.Builds {
		for _, engine := range engines() {
			module, program := load(t, p.Committed(build), engine)
			if _, err := program.Run(p.Input); err != nil {
				t.Fatal(err)
			}
			for name, want := range map[string]uint64{"runs": 1, "first": 33, "second": 27, "shared_a": 6, "far": 77, "apart": 83} {
				var got uint64
				global, err := module.Global(name)
				if err == nil {
					err = global.Get(&got)
				}
				if got != want || err != nil {
					t.Errorf("%s, %v: %s is %d, %v; want %d", build, engine, name, got, err, want)
				}
			}
		}
	}
}

func TestFaultNamesItsSourceLine(t *testing.T) {
	w := workloads.Named("base64")
	spec, err := bpfvm.Parse(w.ELF)
	if err != nil {
		t.Fatal(err)
	}
	module, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Interpreter, Budget: 200})
	if err != nil {
		t.Fatal(err)
	}
	defer module.Close()
	program, err := module.Program("")
	if err != nil {
		t.Fatal(err)
	}
	if _, err := program.Run(w.Input); err == nil || !strings.HasPrefix(err.Error(), "base64.c:1") {
		t.Errorf("got %v, want a fault in the loop on lines 13 to 19 of base64.c", err)
	}
}
