package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/profile"
	"github.com/bpfvm/bpfvm/cmd/bpfvm/internal/runner"
	"github.com/bpfvm/bpfvm/internal/base/safefile"
	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/internal/observe/coverage"
)

// watchFlags are run's ways to see inside a program.
type watchFlags struct {
	trace                  bool
	coverPath, profilePath string
	sourceDirs             []string

	coverage bpfvm.Coverage
	profile  profile.Profile
	sources  map[string][]string // by file, once it has been looked for
	// nextPacket is the number of the packet whose first step is yet to be traced, if any.
	nextPacket int
}

func (f *watchFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.trace, "trace", false, "print each step, and what it changed, to standard error")
	flags.StringVar(&f.coverPath, "cover", "", "write coverage to `FILE`: a page if it ends in .html, or else LCOV")
	flags.StringArrayVar(&f.sourceDirs, "source-dir", nil, "with --cover or --trace, also look for source files under `DIR`; may be repeated")
	flags.StringVar(&f.profilePath, "profile", "", "write a pprof profile of the instructions executed to `FILE`")
}

// prepare checks the flags against the files that the run reads, and completes the options.
func (f *watchFlags) prepare(options *bpfvm.Options, programPath string, inputs ...string) error {
	switch {
	case options.Engine == bpfvm.Compiler && (f.trace || f.coverPath != "" || f.profilePath != ""):
		return usagef("--trace, --cover and --profile use the interpreter, so they cannot go with --engine compiler; to profile compiled code, use --perf-map")
	case f.coverPath == "-" || f.profilePath == "-":
		return usagef("--cover and --profile need a file, since the results go to standard output")
	case f.coverPath != "" && f.coverPath == f.profilePath:
		return usagef("--cover and --profile need a file each")
	case f.coverPath != "":
		options.Coverage = &f.coverage
	}
	for _, dir := range f.sourceDirs {
		if _, err := os.Stat(dir); err != nil {
			return err
		}
	}
	f.sourceDirs, f.sources = append(f.sourceDirs, filepath.Dir(programPath), "."), map[string][]string{}
	for _, output := range []string{f.coverPath, f.profilePath} {
		for _, input := range append(inputs, programPath) {
			if isSameFile(output, input) {
				return usagef("%s is an input of this run, so write to another file", output)
			}
		}
		if err := checkWritable(output); err != nil {
			return err
		}
	}
	return nil
}

func isSameFile(a, b string) bool {
	first, err1 := os.Stat(a)
	second, err2 := os.Stat(b)
	return err1 == nil && err2 == nil && first.Mode().IsRegular() && os.SameFile(first, second)
}

// attach has t's runs traced, if they need to be.
func (f *watchFlags) attach(t runner.Target) {
	if !f.trace && f.profilePath == "" {
		return
	}
	t.SetTrace(func(step *bpfvm.Step) {
		if f.trace {
			f.print(step)
		}
		if f.profilePath != "" {
			f.profile.Add(step)
		}
	})
}

func (f *watchFlags) print(step *bpfvm.Step) {
	if f.nextPacket > 0 {
		fmt.Fprintf(os.Stderr, "--- packet %d\n", f.nextPacket)
		f.nextPacket = 0
	}
	// Some builds leave the text of lines out of the object.
	if step.NewLine && step.Source == "" && step.File != "" {
		if lines := f.source(step.File); step.Line <= len(lines) {
			step.Source = lines[step.Line-1]
		}
	}
	fmt.Fprintln(os.Stderr, step)
}

func (f *watchFlags) source(file string) []string {
	if _, tried := f.sources[file]; !tried {
		f.sources[file] = nil
		for _, lines := range coverage.Sources(file, f.sourceDirs) {
			f.sources[file] = lines
			break
		}
	}
	return f.sources[file]
}

// finish writes the files. A fault does not spoil them: they show the way to it.
func (f *watchFlags) finish(programPath string, failure error) error {
	if isUsage(failure) {
		return failure
	}
	if f.coverPath != "" {
		r := coverage.New(counters.Reveal((*counters.Opaque)(&f.coverage)).Counts())
		if err := r.WriteFile(f.coverPath, f.sourceDirs); err != nil {
			return errors.Join(failure, err)
		}
		if missing := r.Missing(); len(missing) > 0 && programPath != "-" {
			fmt.Fprintf(os.Stderr, "bpfvm: note: found no source that matches %s; --source-dir says where to look\n", strings.Join(missing, ", "))
		}
		fmt.Fprintln(os.Stderr, "coverage:", r.Totals())
	}
	if f.profilePath == "" {
		return failure
	}
	var data bytes.Buffer
	if err := f.profile.Write(&data, displayName(programPath)); err != nil {
		return errors.Join(failure, err)
	}
	return errors.Join(failure, safefile.Write(f.profilePath, data.Bytes()))
}
