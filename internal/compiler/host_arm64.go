//go:build linux || darwin || windows

package compiler

import (
	"golang.org/x/sys/cpu"

	"github.com/bpfvm/bpfvm/internal/compiler/arm64"
	"github.com/bpfvm/bpfvm/internal/compiler/native"
	"github.com/bpfvm/bpfvm/internal/sandbox"
)

func hostBackend(s *Settings) native.Backend {
	return arm64.Backend{LSE: cpu.ARM64.HasATOMICS && !s.Baseline}
}

// enter calls generated code with the state's address in its register, and returns the site that it leaves from.
//
//go:noescape
func enter(code uintptr, state *sandbox.State) (site uint32)
