//go:build linux || darwin || windows

package compiler

import (
	"sync"

	"golang.org/x/sys/cpu"

	"github.com/bpfvm/bpfvm/internal/compiler/amd64"
	"github.com/bpfvm/bpfvm/internal/compiler/native"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

func hostBackend(s *Settings) native.Backend {
	if s.Baseline {
		return amd64.Backend{}
	}
	return amd64.Backend{BMI2: cpu.X86.HasBMI2, MOVBE: hasMOVBE(), AVX: cpu.X86.HasAVX}
}

// enter calls generated code with the state's address in its register, and returns the site that it leaves from.
//
//go:noescape
func enter(code uintptr, state *sandbox.State) (site uint32)

// askMOVBE asks the processor, because the cpu package does not.
func askMOVBE() bool

var hasMOVBE = sync.OnceValue(askMOVBE)
