// Package abi holds the facts of Linux 6.18's interface to BPF programs, each once: error
// numbers, types of map, types of program with their hooks, and the layouts of contexts.
// The loader, the runtime, the compiler and the verifier all read them from here.
//
// Helpers and kfuncs are in package kernel's table, where each row is beside its function.
package abi

// MaxCPUs is as many as Linux can be built for.
const MaxCPUs = 8192
