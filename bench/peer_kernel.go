package main

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

// linuxLoop test-runs a workload as an XDP program. Its time is the kernel's own
// figure, which includes the cost of the kernel's loop.
func linuxLoop(s *session, w workloads.Workload) (loop, error) {
	elf, err := w.Object("clang -target bpf -O2 -mcpu=v4 -g -DLINUX")
	if err != nil {
		return nil, err
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(elf))
	if err != nil {
		return nil, err
	}
	collection, err := s.loadInLinux(w.Name, spec)
	if err != nil {
		return nil, err
	}
	if err := collection.Variables["input"].Set(w.Input); err != nil {
		return nil, err
	}
	return testRunLoop(collection.Programs["run"], make([]byte, 64), uint32(w.Result^w.Result>>32)), nil
}

// loadInLinux loads spec until the suite ends. A refusal counts as unavailable.
func (s *session) loadInLinux(name string, spec *ebpf.CollectionSpec) (*ebpf.Collection, error) {
	if setting, _ := os.ReadFile("/proc/sys/net/core/bpf_jit_enable"); string(setting) == "0\n" {
		return nil, unavailable("its JIT is switched off")
	}
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{Programs: ebpf.ProgramOptions{LogDisabled: true}})
	switch {
	case errors.Is(err, syscall.E2BIG), errors.Is(err, syscall.EACCES), errors.Is(err, syscall.EINVAL):
		return nil, unavailable("its verifier refuses " + name)
	case errors.Is(err, syscall.EPERM):
		return nil, unavailable("bpf(2) is not allowed here")
	case err != nil:
		return nil, unavailable(err.Error())
	}
	s.later(func() error { collection.Close(); return nil })
	return collection, nil
}

// testRunStretch is how many times a test run repeats for each operation. The call
// sleeps before it times anything, so only a longer run makes up for its cold start.
const testRunStretch = 4

func testRunLoop(program *ebpf.Program, packet []byte, want uint32) loop {
	return func(n int) (time.Duration, error) {
		got, each, err := program.Benchmark(packet, testRunStretch*n, nil)
		if got != want || err != nil {
			return 0, wrong(uint64(got), uint64(want), err)
		}
		return each * time.Duration(n), nil
	}
}
