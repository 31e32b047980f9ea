package main

import (
	"errors"
	"hash/fnv"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/bpfvm/bpfvm/internal/workloads"
)

func init() {
	register(suite{name: "parallel", title: "Goroutines sharing one program, runs per millisecond", order: 30, run: runParallel})
}

func runParallel(s *session) error {
	if runtime.GOMAXPROCS(0) < 2 {
		return unavailable("there is only one CPU")
	}
	const one, two, control = "One goroutine", "Two goroutines", "Go's own FNV, for comparison"
	c := s.newContest()
	c.slice *= 5 // beside which waking a second thread takes little
	var rows []string
	enter := func(row string, newLoop func() loop) {
		rows = append(rows, row)
		c.enter(row, one, func() (loop, error) { return together(newLoop()), nil })
		c.enter(row, two, func() (loop, error) { return together(newLoop(), newLoop()), nil })
	}
	for _, name := range []string{"noop", "fnv", "checksum", "json"} {
		w := workloads.Named(name)
		program, err := s.loadELF(w.ELF, nil)
		if err != nil {
			return err
		}
		enter(name+", Program.Run", func() loop { return programLoop(program, slices.Clone(w.Input), w.Result) })
		enter(name+", a Runner each", func() loop { return runnerLoop(program.NewRunner(), slices.Clone(w.Input), w.Result) })
	}
	enter(control, func() loop {
		input, hash := workloads.Named("fnv").Input, fnv.New64a()
		return timed(func() error { _, err := hash.Write(input); return err })
	})
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Workload", one, two, "Two / one"}}
	for _, row := range rows {
		alone, shared := 1e6/ns.of(row, one), 2e6/ns.of(row, two)
		t.add(row, figure(alone), figure(shared), ratio(shared/alone))
	}
	s.print(t)
	s.note("The engine is the %v. Two CPUs that are threads of one core cannot double the rate of code that keeps the core busy.", defaultEngine())
	return nil
}

// together runs each loop on a goroutine of its own, and times them all.
func together(loops ...loop) loop {
	return func(n int) (time.Duration, error) {
		var group sync.WaitGroup
		errs := make([]error, len(loops))
		start := time.Now()
		for i, l := range loops {
			group.Go(func() { _, errs[i] = l(n) })
		}
		group.Wait()
		return time.Since(start), errors.Join(errs...)
	}
}
