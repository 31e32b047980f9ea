package assembler_test

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/syntax/assembler"
	"github.com/bpfvm/bpfvm/internal/syntax/disasm"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/isa"
)

func must[T any](t *testing.T) func(T, error) T {
	return func(v T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// output runs a tool, in its version 19 if there is one.
func output(t *testing.T, tool string, args ...string) []byte {
	t.Helper()
	if testing.Short() {
		t.Skip("starts compilers")
	}
	var messages bytes.Buffer
	cmd := exec.Command(testenv.Tool(t, tool+"-19", tool), args...)
	cmd.Stderr = &messages
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &messages)
	}
	return out
}

func save(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "a.o")
	if err := os.WriteFile(path, data, 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

// meaning lists an object's code, names, lines and data, whatever the order of its sections.
func meaning(t *testing.T, file []byte) string {
	t.Helper()
	listing := must[string](t)(disasm.Listing(must[*object.Object](t)(object.ParseELF(file)), disasm.Options{}))
	return strings.Join(slices.Sorted(strings.SplitSeq(listing+"\n", "\n\n")), "\n\n")
}

var programs = []string{"testdata/linked.c", "../../testing/workloads/src/calls.c", "../../testing/workloads/src/machine.c", "../../testing/workloads/src/sha256.c"}

func TestClangAssemblyGivesClangsObject(t *testing.T) {
	for _, flags := range []string{"bpfel -O2 -mcpu=v4 -g", "bpfeb -O2 -mcpu=v3 -g", "bpfel -O0 -mcpu=v1 -fdata-sections"} {
		order := isa.LittleEndian
		if strings.HasPrefix(flags, "bpfeb") {
			order = isa.BigEndian
		}
		for _, program := range programs {
			args := append(strings.Fields("-o - -target "+flags), program)
			unit, err := assembler.AssembleAs(string(output(t, "clang", append(args, "-S")...)), order)
			if err != nil {
				t.Fatalf("%s %s: %v", program, flags, err)
			}
			ours, theirs := unit.ELF(), output(t, "clang", append(args, "-c")...)
			if got, want := meaning(t, ours), meaning(t, theirs); got != want {
				t.Errorf("%s %s: got\n%s\nwant\n%s", program, flags, got, want)
			}
			if strings.Contains(flags, "-g") && !bytes.Equal(section(t, ours, ".BTF"), section(t, theirs, ".BTF")) {
				t.Errorf("%s %s: the BTF differs", program, flags)
			}
		}
	}
}

func section(t *testing.T, file []byte, name string) []byte {
	t.Helper()
	return must[[]byte](t)(must[*elf.File](t)(elf.NewFile(bytes.NewReader(file))).Section(name).Data())
}

func TestLLVMReadsOurObjects(t *testing.T) {
	args := []string{"-o", "-", "-target", "bpf", "-O2", "testdata/linked.c"}
	unit := must[*assembler.Unit](t)(assembler.Assemble(string(output(t, "clang", append(args, "-S")...))))
	dump := func(file []byte) string {
		listing := string(output(t, "llvm-objdump", "-dr", save(t, file)))
		return must[string](t)(disasm.Listing(link(t, listing), disasm.Options{}))
	}
	if got, want := dump(unit.ELF()), dump(output(t, "clang", append(args, "-c")...)); got != want || !strings.Contains(got, "call elsewhere") {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func link(t *testing.T, source string) *object.Object {
	t.Helper()
	o := must[*object.Object](t)(must[*assembler.Unit](t)(assembler.Assemble(source)).Link("a.s"))
	o.Lines = nil
	return o
}

func TestPastedListings(t *testing.T) {
	for _, c := range []struct{ flags, dump string }{
		{"bpfel -mcpu=v4 -g", "llvm-objdump -d"},
		{"bpfel -mcpu=v4 -g", "llvm-objdump -drSl"},
		{"bpfel -mcpu=v1", "llvm-objdump -d --no-show-raw-insn --no-print-imm-hex"},
		{"bpfeb -mcpu=v3", "llvm-objdump -d"},
		{"bpfel -mcpu=v2", "bpf-objdump -d"},
	} {
		for _, program := range []string{"../../testing/workloads/src/calls.c", "../../testing/workloads/src/siphash.c"} {
			file := output(t, "clang", append(strings.Fields("-o - -c -O2 -target "+c.flags), program)...)
			command := append(strings.Fields(c.dump), save(t, file))
			got, want := link(t, string(output(t, command[0], command[1:]...))), must[*object.Object](t)(object.ParseELF(file))
			if !slices.Equal(got.Code, want.Code) || got.ByteOrder != want.ByteOrder {
				t.Errorf("%s %+v: the code differs", program, c)
			}
		}
	}
}

func TestGCCAssembly(t *testing.T) {
	args := []string{"-O2", "../../testing/workloads/src/calls.c", "-o"}
	path := save(t, nil)
	output(t, "bpf-gcc", append(args, path, "-c")...)
	want := must[*object.Object](t)(object.ParseELF(must[[]byte](t)(os.ReadFile(path))))
	if got := link(t, string(output(t, "bpf-gcc", append(args, "-", "-S")...))); !slices.Equal(got.Code, want.Code) {
		t.Errorf("got\n%v\nwant\n%v", got.Code, want.Code)
	}
}
