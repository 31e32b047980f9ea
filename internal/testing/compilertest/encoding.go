package compilertest

import (
	"bytes"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

// Encodings holds machine code, and the assembly that it is meant to be.
type Encodings struct {
	lines []string
	code  []byte
}

// Add adds code that should match some instructions, which semicolons divide.
func (table *Encodings) Add(code []byte, format string, args ...any) {
	table.code = append(table.code, code...)
	table.lines = append(table.lines, strings.Split(fmt.Sprintf(format, args...), ";")...)
}

var encoding = regexp.MustCompile(`encoding: \[(.*)\]`)

// Check has llvm-mc assemble the text after a prelude. An instruction may have several
// encodings, so it then compares what both machine codes disassemble to.
func (table *Encodings) Check(t *testing.T, prelude string, flags ...string) {
	t.Helper()
	tool := testenv.Tool(t, "llvm-mc-19")
	run := func(mode, input string) string {
		var complaints bytes.Buffer
		cmd := exec.Command(tool, append([]string{mode}, flags...)...)
		cmd.Stdin, cmd.Stderr = strings.NewReader(input), &complaints
		output, err := cmd.Output()
		if err != nil || complaints.Len() > 0 {
			t.Fatalf("llvm-mc %s: %v\n%.2000s", mode, err, &complaints)
		}
		return string(output)
	}
	disassemble := func(hex string) []string {
		return strings.Split(strings.TrimSpace(strings.TrimPrefix(run("--disassemble", hex), "\t.text")), "\n")
	}
	var theirs strings.Builder
	for _, match := range encoding.FindAllStringSubmatch(run("--show-encoding", prelude+"\n"+strings.Join(table.lines, "\n")), -1) {
		fmt.Fprintln(&theirs, match[1])
	}
	got, want := disassemble(fmt.Sprintf("% #x", table.code)), disassemble(theirs.String())
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Fatalf("near %q:\n got %s\nwant %s", table.lines[min(i, len(table.lines)-1)], got[i], want[i])
		}
	}
	if len(got) != len(want) || len(got) < len(table.lines) {
		t.Fatalf("%d lines became %d instructions, want %d", len(table.lines), len(got), len(want))
	}
	t.Logf("compared %d instructions", len(got))
}
