package bpfvm

import (
	"iter"

	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/internal/observe/coverage"
)

// A Coverage counts the instructions that run and the branches that they take, in
// every module that has it as [Options.Coverage]. The zero Coverage is ready to use.
//
// It is safe for concurrent use. Its methods wait for the runs in progress, so a
// helper or a trace must not call them.
type Coverage counters.Opaque

func (c *Coverage) set() *counters.Set { return counters.Reveal((*counters.Opaque)(c)) }

// Counts yields each instruction that has been loaded, and how often it has run.
// Modules that have the same code share their counts.
func (c *Coverage) Counts() iter.Seq2[Location, uint64] {
	return func(yield func(Location, uint64) bool) {
		for _, counts := range c.set().Counts() {
			for index, loaded := range counts.Loaded {
				if loaded && !yield(locate(counts.Object, index), counts.Ran[index]) {
					return
				}
			}
		}
	}
}

// String returns a summary, such as "18 of 20 lines (90.0%), 9 of 12 branches (75.0%)".
func (c *Coverage) String() string { return coverage.New(c.set().Counts()).Totals().String() }

// WriteFile writes a page that needs no other file if path ends in .html, and
// LCOV if not. It looks for each source where the object says that it is, and
// then under each of sourceDirs.
//
// Code without line information is shown as a listing, and a source that is not
// found as the lines that the object quotes. Since LCOV can only name its sources,
// those stand-ins go in a folder whose name is path with ".src" added.
func (c *Coverage) WriteFile(path string, sourceDirs ...string) error {
	return coverage.New(c.set().Counts()).WriteFile(path, sourceDirs)
}
