//go:build linux

package bpfvm_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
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
	symbols, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var previousEnd uint64
	for line := range strings.Lines(string(symbols)) {
		var start, size uint64
		if _, err := fmt.Sscanf(line, "%x %x bpf:", &start, &size); err != nil || size == 0 || previousEnd != 0 && start != previousEnd {
			t.Errorf("%q does not follow %x: %v", line, previousEnd, err)
		}
		previousEnd = start + size
		if !isExecutable(t, start, start+size) {
			t.Errorf("%q is not in executable memory", line)
		}
	}
	if !strings.Contains(string(symbols), " bpf:run\n") {
		t.Errorf("the map lacks the program:\n%s", symbols)
	}
}

// isExecutable asks more than once, because the list of mappings is no snapshot. Under
// qemu it leaves out code whose neighbour the collector is unmapping just then.
func isExecutable(t *testing.T, start, end uint64) bool {
	t.Helper()
	for range 10 {
		mappings, err := os.ReadFile("/proc/self/maps")
		if err != nil {
			t.Fatal(err)
		}
		for mapping := range strings.Lines(string(mappings)) {
			var from, to uint64
			if _, err := fmt.Sscanf(mapping, "%x-%x r-xp", &from, &to); err == nil && from <= start && end <= to {
				return true
			}
		}
		time.Sleep(10 * time.Millisecond)
	}
	return false
}
