//go:build linux || darwin || windows

package compiler

import (
	"golang.org/x/sys/cpu"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/arm64"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
)

func hostBackend(s *Settings) native.Backend {
	return arm64.Backend{LSE: cpu.ARM64.HasATOMICS && !s.Baseline}
}
