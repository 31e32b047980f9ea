package workloads

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestResultsAgreeWithShared(t *testing.T) {
	table, err := os.ReadFile(testenv.Shared(t, "workloads", "results.tsv"))
	if err != nil {
		t.Fatal(err)
	}
	for row := range strings.Lines(string(table)) {
		name, want, _ := strings.Cut(strings.TrimSpace(row), "\t")
		if got := fmt.Sprintf("%#x", Named(name).Result); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestExamplesAreCurrent(t *testing.T) {
	checksum := Named("checksum")
	for name, want := range map[string][]byte{"checksum.o": checksum.ELF, "input.bin": checksum.Input} {
		got, err := os.ReadFile(testenv.Root(t, "examples", name))
		if err != nil || !bytes.Equal(got, want) {
			t.Errorf("examples/%s is not the workload's (%v): run go generate", name, err)
		}
	}
}
