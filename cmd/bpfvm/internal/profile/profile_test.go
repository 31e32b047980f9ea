package profile

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	pprof "github.com/google/pprof/profile"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

func profileOf(t *testing.T, o *object.Object) (*Profile, []byte) {
	t.Helper()
	callBack := bpfvm.Helper{Func: func(c *bpfvm.Call) (uint64, error) { return c.Invoke(c.Arg(0)) }}
	module, err := bpfvm.Load((*bpfvm.Spec)(object.Hide(o)), &bpfvm.Options{Helpers: map[int32]bpfvm.Helper{1: callBack}})
	if err != nil {
		t.Fatal(err)
	}
	program, err := module.Program("main")
	if err != nil {
		t.Fatal(err)
	}
	p, runner, data := new(Profile), program.NewRunner(), new(bytes.Buffer)
	runner.SetTrace(p.Add)
	if _, err := runner.Run(nil); err != nil {
		t.Fatal(err)
	}
	if err := p.Write(data, "test.o"); err != nil {
		t.Fatal(err)
	}
	return p, data.Bytes()
}

func TestPprofShowsFlatAndCumulativeCounts(t *testing.T) {
	o := object.FromCode(asm.MustAssemble(`
		call middle
		r1 = code_addr(leaf)
		call 1
		exit
	middle:
		call leaf
		call leaf
		exit
	leaf:
		r0 += 1
		exit`), isa.LittleEndian)
	o.Functions = []object.Function{{Name: "main", End: 5, Program: true}, {Name: "middle", Start: 5, End: 8}, {Name: "leaf", Start: 8, End: 10}}
	o.Lines = []object.Line{{Index: 0, File: "a.c", Line: 1}, {Index: 5, File: "a.c", Line: 2}, {Index: 8, File: "b.h", Line: 3}}
	_, data := profileOf(t, o)
	path := filepath.Join(t.TempDir(), "test.pprof")
	if err := os.WriteFile(path, data, 0o666); err != nil {
		t.Fatal(err)
	}
	if testing.Short() {
		t.Skip("go tool may have to build pprof")
	}
	out, err := exec.Command(testenv.Tool(t, "go"), "tool", "pprof", "-top", "-lines", path).CombinedOutput()
	want := `(?s)^File: test.o\nType: instructions\n.*13 total.*\n +6 \S+ +\S+ +6 +\S+ +leaf b.h:3\n +4 \S+ +\S+ +13 +\S+ +main a.c:1\n +3 \S+ +\S+ +7 +\S+ +middle a.c:2\n`
	if err != nil || !regexp.MustCompile(want).Match(out) {
		t.Errorf("pprof gives error %v and:\n%s", err, out)
	}
}

func TestRecursionLosesCallersButNoCounts(t *testing.T) {
	defer func(limit int) { maxNodes = limit }(maxNodes)
	maxNodes = 100
	const depth = 8
	p, data := profileOf(t, object.FromCode(asm.MustAssemble(`
		r1 = 8
	f:	if r1 == 0 goto done
		r1 -= 1
		call f
		call f
		r1 += 1
	done:
		exit`), isa.LittleEndian))
	parsed, err := pprof.ParseData(data)
	if err != nil {
		t.Fatal(err)
	}
	var total int64
	for _, sample := range parsed.Sample {
		total += sample.Value[0]
	}
	const leaves = 1 << depth
	if want := int64(1 + 6*(leaves-1) + 2*leaves); total != want || len(p.nodes) > maxNodes+7 {
		t.Errorf("%d nodes count %d instructions, want %d", len(p.nodes), total, want)
	}
}
