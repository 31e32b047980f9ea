//go:build !((amd64 || arm64) && (linux || darwin || windows))

package compiler

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

func hostBackend(*Settings) native.Backend { return nil }

func enter(uintptr, *sandbox.State) { panic("compiler: there is no code to enter") }
