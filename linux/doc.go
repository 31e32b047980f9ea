// Package linux runs eBPF objects as Linux would, on any operating system and
// without privileges. It supplies Linux's program types, maps and helpers to
// programs that run in package bpfvm's sandbox.
//
//	spec, err := bpfvm.ReadFile("firewall.o")
//	collection, err := linux.Load(spec, nil)
//	defer collection.Close()
//
//	blocked, err := collection.Map("blocked")
//	err = blocked.Put([4]byte{10, 0, 0, 1}, uint64(0))
//
//	program, err := collection.Program("filter")
//	result, err := program.Run(frame, nil)
//
// The vocabulary is cilium/ebpf's, and so are the types of maps and programs, the
// flags and the errors. [LoadCollectionSpec] takes what bpf2go generates.
//
// docs/linux.md and docs/helpers.md list each type, map and helper, and how they differ from Linux's.
package linux
