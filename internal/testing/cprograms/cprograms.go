// Package cprograms holds C programs that exercise the linker, with the results
// that native builds give on the first run.
package cprograms

import (
	"embed"
	"slices"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
)

//go:generate go run ../cc/generate "-O0=clang -target bpfel -O0" "-O2=clang -target bpfel -O2 -mcpu=v4 -g" "-eb=clang -target bpfeb -O2 -mcpu=v3 -g" "-gcc=bpf-gcc -O2"

//go:embed src objects results.tsv
var files embed.FS

// The committed builds, as [cc.Program.Committed] takes them.
const (
	Unoptimized = "-O0"
	Optimized   = "-O2" // with BTF
	BigEndian   = "-eb" // with BTF
	GCC         = "-gcc"
)

// Builds lists them.
var Builds = []string{Unoptimized, Optimized, BigEndian, GCC}

// All returns every program, ordered by name.
func All() []cc.Program { return cc.Programs(files) }

// Named returns the program with that name, which must exist.
func Named(name string) cc.Program {
	all := All()
	return all[slices.IndexFunc(all, func(p cc.Program) bool { return p.Name == name })]
}
