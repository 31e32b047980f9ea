//go:build (amd64 || arm64) && (linux || darwin || windows)

package compiler

import "github.com/bpfvm/bpfvm/internal/engine/sandbox"

// enter calls generated code with the state's address in its register.
//
//go:noescape
func enter(code uintptr, state *sandbox.State)
