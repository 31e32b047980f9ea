// Package workloads holds the programs on which speed is measured, with their
// inputs and the results that native builds give. Each defines
//
//	u64 run(const u8 *mem, u64 len)
//
// and only reads its input. Some keep scratch data in globals, so only one run
// of those at a time is sure to give the expected result.
package workloads

import (
	"embed"
	"slices"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
)

//go:generate go run ../cc/generate "=clang -target bpfel -O2 -mcpu=v4 -g"
//go:generate cp objects/checksum.o src/input.bin ../../../examples

//go:embed src objects results.tsv
var files embed.FS

// A Set is a group of workloads that is summarised by one mean.
type Set uint8

// The sets.
const (
	Kernels      Set = iota // tight loops with fixed bounds
	Applications            // parsers, searches, sorts and the like, whose control flow depends on the data
	Tiny                    // so short that they measure the cost of a call
)

var kernels = []string{"calls", "chacha", "checksum", "decode", "divide", "fnv", "histogram", "siphash", "table"}

// A Workload is one of the programs.
type Workload struct {
	cc.Program
	Set Set
	ELF []byte // built with clang -O2 -mcpu=v4 -g
}

// All returns every workload, ordered by name.
func All() []Workload {
	var all []Workload
	for _, p := range cc.Programs(files) {
		w := Workload{Program: p, Set: Applications, ELF: p.Committed("")}
		switch {
		case slices.Contains(kernels, p.Name):
			w.Set = Kernels
		case p.Name == "noop" || p.Name == "filter":
			w.Set = Tiny
		}
		all = append(all, w)
	}
	return all
}

// Named returns the workload with that name, which must exist.
func Named(name string) Workload {
	all := All()
	return all[slices.IndexFunc(all, func(w Workload) bool { return w.Name == name })]
}
