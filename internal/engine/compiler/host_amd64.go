//go:build linux || darwin || windows

package compiler

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/cpu"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/amd64"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

func hostBackend(s *Settings) native.Backend {
	if s.Baseline {
		return amd64.Backend{}
	}
	return amd64.Backend{BMI2: cpu.X86.HasBMI2, MOVBE: hasMOVBE(), POPCNT: cpu.X86.HasPOPCNT, AVX: cpu.X86.HasAVX, ZeroCounts: amd64.HasZeroCounts()}
}

const keptOffset = unsafe.Offsetof(sandbox.State{}.Kept) //nolint:unused // The assembly uses it.

// askMOVBE asks the processor, because the cpu package does not.
func askMOVBE() bool

var hasMOVBE = sync.OnceValue(askMOVBE)
