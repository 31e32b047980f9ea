//go:build linux

package execmem_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/execmem"
	"github.com/bpfvm/bpfvm/isa"
)

func load(engine bpfvm.Engine) (*bpfvm.Module, error) {
	return bpfvm.Load(bpfvm.NewSpec(asm.MustAssemble("r0 = 42; exit"), isa.LittleEndian), &bpfvm.Options{Engine: engine})
}

// A process cannot lift the ban that it puts on itself, so the test starts another.
func TestRefusal(t *testing.T) {
	const inChild = "BPFVM_TEST_REFUSAL"
	if _, err := load(bpfvm.Compiler); err != nil {
		t.Skip(err)
	}
	if _, err := unix.PrctlRetInt(unix.PR_GET_MDWE, 0, 0, 0, 0); err != nil {
		t.Skip("needs Linux 6.3, not emulated:", err)
	}
	if os.Getenv(inChild) == "" {
		t.Setenv(inChild, "1")
		output, err := exec.Command(os.Args[0], "-test.v", "-test.run=^TestRefusal$").CombinedOutput()
		if err != nil || !strings.Contains(string(output), "--- PASS") {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	if err := unix.Prctl(unix.PR_SET_MDWE, unix.PR_MDWE_REFUSE_EXEC_GAIN, 0, 0, 0); err != nil {
		t.Fatal(err)
	}

	_, err := load(bpfvm.Compiler)
	if !errors.Is(err, errors.ErrUnsupported) || !errors.Is(err, os.ErrPermission) ||
		!strings.Contains(err.Error(), "refuses executable memory") || !strings.Contains(err.Error(), "interpreter") {
		t.Errorf("asking for the compiler gave %v", err)
	}
	module, err := load(bpfvm.Auto)
	if err != nil {
		t.Fatal(err)
	}
	defer module.Close()
	program, err := module.Program("")
	if err != nil {
		t.Fatal(err)
	}
	if r0, err := program.Run(nil); r0 != 42 || err != nil || module.Engine() != bpfvm.Interpreter {
		t.Errorf("the %v gave %d, %v", module.Engine(), r0, err)
	}
}

func TestMapping(t *testing.T) {
	block, err := execmem.New(make([]byte, 100_000))
	if err != nil {
		t.Skip(err)
	}
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		var rights string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &rights); err == nil && start <= block.Address() && block.Address() < end {
			if rights != "r-xp" || end-block.Address() < 100_000 {
				t.Errorf("the code is in %s", line)
			}
			return
		}
	}
	t.Errorf("%#x is in none of\n%s", block.Address(), maps)
}
