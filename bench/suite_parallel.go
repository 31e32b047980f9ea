package main

import (
	"crypto/sha512"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/cc"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "parallel", title: "Goroutines sharing one program, runs per millisecond", order: 30, run: runParallel})
}

func runParallel(s *session) error {
	if runtime.GOMAXPROCS(0) < 2 {
		return unavailable("there is only one CPU")
	}
	const one, two, control = "One goroutine", "Two goroutines", "Go's own SHA-512, for comparison"
	c := s.newContest()
	c.rounds *= 8 // as it is rarer for two CPUs to be undisturbed at once
	c.selfWarming = true
	var rows []string
	enter := func(row string, newLoop func() loop) {
		rows = append(rows, row)
		c.enter(row, one, func() (loop, error) { return together(newLoop()), nil })
		c.enter(row, two, func() (loop, error) { return together(newLoop(), newLoop()), nil })
	}
	share := func(name string, program *bpfvm.Program, input []byte, want uint64) {
		enter(name+", Program.Run", func() loop { return programLoop(program, slices.Clone(input), want) })
		enter(name+", a Runner each", func() loop { return runnerLoop(program.NewRunner(), slices.Clone(input), want) })
	}
	for _, name := range []string{"noop", "fnv", "checksum", "json"} {
		w := workloads.Named(name)
		program, err := s.loadELF(w.ELF, nil)
		if err != nil {
			return err
		}
		share(name, program, w.Input, w.Result)
	}
	caller := cc.Programs(helperSource)[0]
	if program, err := loadCaller(s, caller, defaultEngine()); err == nil {
		share("helper calls", program, caller.Input, uint64(len(caller.Input)))
	} else if err = s.excuse("helper calls", err); err != nil {
		return err
	}
	enter(control, func() loop {
		input, hash := workloads.Named("fnv").Input, sha512.New()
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
	s.note("The engine is the %v, and each time is the best of %d. The last row shares nothing, so it shows what the machine allows code that keeps a core busy.", defaultEngine(), c.rounds)
	return nil
}

// together runs each loop on a goroutine of its own, and returns the time of the slowest.
// They start at one moment, each on a thread that is already awake and warm.
func together(loops ...loop) loop {
	return func(n int) (time.Duration, error) {
		var group sync.WaitGroup
		var ready atomic.Int32
		errs, times := make([]error, len(loops)), make([]time.Duration, len(loops))
		for i, l := range loops {
			group.Go(func() {
				_, errWarm := l(n)
				for ready.Add(1); int(ready.Load()) < len(loops); {
					continue
				}
				took, err := l(n)
				times[i], errs[i] = took, errors.Join(errWarm, err)
			})
		}
		group.Wait()
		return slices.Max(times), errors.Join(errs...)
	}
}
