//go:build linux

package enginetest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	ebpfasm "github.com/cilium/ebpf/asm"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// loadInLinux loads little-endian code as an XDP program. It is never attached.
func loadInLinux(t *testing.T, code []isa.Instruction) (*ebpf.Program, error) {
	t.Helper()
	bytecode := isa.Encode(code, isa.LittleEndian)
	instructions, err := ebpfasm.AppendInstructions(nil, bytes.NewReader(bytecode), binary.LittleEndian, "linux")
	if err != nil {
		t.Fatal(err)
	}
	var again bytes.Buffer
	if err := instructions.Marshal(&again, binary.LittleEndian); err != nil || !bytes.Equal(again.Bytes(), bytecode) {
		t.Fatalf("cilium/ebpf does not pass the code on unchanged (error: %v)", err)
	}
	return ebpf.NewProgramWithOptions(
		&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: instructions, License: "MIT"}, ebpf.ProgramOptions{LogDisabled: true})
}

// TestAgainstLinux test-runs a fixed set of programs that are safe by construction.
// It does not follow -duration: the kernel is an oracle here, not the thing under test.
func TestAgainstLinux(t *testing.T) {
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		t.Skip("needs a little-endian kernel")
	}
	probe, err := loadInLinux(t, asm.MustAssemble("r0 = 4; r0 s/= 2; *(u64 *)(r10 - 8) = r0; r0 = load_acquire((u64 *)(r10 - 8)); exit"))
	if err != nil {
		t.Skip("needs bpf(2) on Linux 6.15 or later:", err)
	}
	_ = probe.Close()
	count := uint64(150)
	if testing.Short() {
		count = 15
	}
	var compared uint64
	for seed := range count {
		p := progen.Provable(seed)
		code := asm.MustAssemble(p.String())
		kernel, err := loadInLinux(t, code)
		if errors.Is(err, syscall.E2BIG) {
			continue // it has more paths than the verifier will follow
		}
		if compared++; err == nil {
			err = compareWithLinux(p, code, kernel)
		}
		if err != nil {
			t.Fatalf("%v\n\n%v", err, p)
		}
	}
	if t.Logf("compared %d programs of %d", compared, count); compared < count*8/10 {
		t.Error("Linux finds too many of them too complex")
	}
}

func compareWithLinux(p *progen.Program, code []isa.Instruction, kernel *ebpf.Program) error {
	defer kernel.Close() //nolint:errcheck // It holds no data.
	const inputs = 6
	var packets, results [inputs][]byte
	for i := range packets {
		packets[i] = make([]byte, p.Length)
		fill(packets[i], p.Seed, uint64(i), isa.LittleEndian)
		run := &ebpf.RunOptions{Data: packets[i], DataOut: make([]byte, p.Length)}
		if _, err := kernel.Run(run); err != nil {
			return err
		}
		results[i] = run.DataOut
	}
	context := binary.LittleEndian.AppendUint64(nil, bpfvm.InputAddress|(bpfvm.InputAddress+uint64(p.Length))<<32)
	for _, c := range share(configurations(), p.Seed) {
		module, err := c.Load(bpfvm.NewSpec(code, isa.LittleEndian), bpfvm.Options{ContextInR1: true})
		if err != nil {
			return err
		}
		defer module.Close()
		program, err := module.Program("")
		if err != nil {
			return err
		}
		runner := program.NewRunner()
		runner.SetContextData(context)
		for i, packet := range packets {
			got := snapshot{"under " + c.Name + ", packet", bytes.Clone(packet)}
			_, err := runner.Run(got.data)
			if err := errors.Join(err, got.compare(snapshot{data: results[i]})); err != nil {
				return err
			}
		}
	}
	return nil
}
