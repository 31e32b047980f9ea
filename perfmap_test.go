//go:build linux

package bpfvm_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/workloads"
)

func TestPerfMapNamesExecutableMemory(t *testing.T) {
	path := fmt.Sprintf("/tmp/perf-%d.map", os.Getpid())
	t.Cleanup(func() { _ = os.Remove(path) })
	spec, err := bpfvm.Parse(workloads.Named("calls").ELF)
	if err != nil {
		t.Fatal(err)
	}
	module := mustLoad(t, spec, bpfvm.Options{PerfMap: true})
	if module.Engine() != bpfvm.Compiler {
		t.Skip("there is no compiler here")
	}
	symbols, err1 := os.ReadFile(path)
	mappings, err2 := os.ReadFile("/proc/self/maps")
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	var previousEnd uint64
	for line := range strings.Lines(string(symbols)) {
		var start, size uint64
		if _, err := fmt.Sscanf(line, "%x %x bpf:", &start, &size); err != nil || size == 0 || previousEnd != 0 && start != previousEnd {
			t.Errorf("%q does not follow %x: %v", line, previousEnd, err)
		}
		previousEnd = start + size
		inCode := false
		for mapping := range strings.Lines(string(mappings)) {
			var from, to uint64
			_, err := fmt.Sscanf(mapping, "%x-%x r-xp", &from, &to)
			inCode = inCode || err == nil && from <= start && start+size <= to
		}
		if !inCode {
			t.Errorf("%q is not in executable memory", line)
		}
	}
	if !strings.Contains(string(symbols), " bpf:run\n") {
		t.Errorf("the map lacks the program:\n%s", symbols)
	}
}
