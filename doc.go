// Package bpfvm runs BPF programs (RFC 9669) in a sandbox, as native code where
// it can.
//
// Read a [Spec], [Load] it, and run one of its programs:
//
//	spec, err := bpfvm.ReadFile("filter.o")
//	module, err := bpfvm.Load(spec, nil)
//	defer module.Close()
//	program, err := module.Program("run")
//	r0, err := program.Run(packet)
//
// # The sandbox
//
// A program reaches only its stack, its input, its own globals, and what the
// host gives it through [Options] and [Call]. It never sees a host address or
// bytes left by an earlier run, and it stops when its budget is spent. Anything
// else ends the run with a [*Fault]. This holds for every program that loads:
// nothing rests on a verifier.
//
// # Registers
//
// At entry r1 holds the input's address, r2 its length, and r10 the top of a
// zeroed frame of 512 bytes. The other registers are zero. A local call gets a
// fresh frame and preserves r6 to r9; calls may nest 64 deep. A helper call sets
// r0 and clears r1 to r5.
package bpfvm
