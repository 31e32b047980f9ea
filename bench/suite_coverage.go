package main

import (
	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "coverage", title: "The cost of coverage and of a trace, ns per run", order: 90, run: runCoverage})
}

func runCoverage(s *session) error {
	const covered, traced = "with coverage", "with a trace"
	c := s.newContest()
	for _, w := range s.workloads {
		for _, mode := range []string{interpreter, covered, traced} {
			c.enter(w.Name, mode, func() (loop, error) { return watchedLoop(s, w, mode == covered, mode == traced) })
		}
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	t, all := table{{"Workload", interpreter, covered, "coverage / " + interpreter, "trace / " + interpreter}}, group{}
	for _, w := range s.workloads {
		plain := ns.of(w.Name, interpreter)
		t.add(w.Name, figure(plain), figure(ns.of(w.Name, covered)), ratio(ns.of(w.Name, covered)/plain), ratio(ns.of(w.Name, traced)/plain))
		all.names = append(all.names, w.Name)
	}
	t.add("**Geometric mean**", "", "", ratio(all.mean(ns, covered, interpreter)), ratio(all.mean(ns, traced, interpreter)))
	s.print(t)
	s.note("The trace's function does nothing.")
	return nil
}

func watchedLoop(s *session, w workloads.Workload, cover, trace bool) (loop, error) {
	options := &bpfvm.Options{Engine: bpfvm.Interpreter}
	if cover {
		options.Coverage = new(bpfvm.Coverage)
	}
	program, err := s.loadELF(w.ELF, options)
	if err != nil {
		return nil, err
	}
	runner := program.NewRunner()
	if trace {
		runner.SetTrace(func(*bpfvm.Step) {})
	}
	return runnerLoop(runner, w.Input, w.Result), nil
}
