//go:build linux || darwin || windows

package compiler

import (
	"unsafe"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/amd64"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

func hostBackend(s *Settings) native.Backend {
	if s.Baseline {
		return amd64.Backend{}
	}
	return amd64.Host()
}

const keptOffset = unsafe.Offsetof(sandbox.State{}.Kept) //nolint:unused // The assembly uses it.
