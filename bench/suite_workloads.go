package main

import (
	"os"
	"slices"

	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "workloads", title: "Workloads, ns per run", order: 10, run: runWorkloads})
}

// A group is the workloads that share a table.
type group struct {
	title string
	names []string
}

var comparisons = []struct{ of, to string }{
	{compiler, native}, {compiler, linuxJIT}, {compiler, wasm}, {interpreter, native},
}

func runWorkloads(s *session) error {
	const overhead = "the kernel's loop"
	c := s.newContest()
	for _, w := range s.workloads {
		for _, p := range s.peers {
			c.enter(w.Name, p.name, func() (loop, error) { return p.prepare(s, w) })
		}
	}
	if s.wants(linuxJIT) {
		c.enter(overhead, linuxJIT, func() (loop, error) { return linuxLoop(s, workloads.Named("noop")) })
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	if cost, ok := ns[entry{overhead, linuxJIT}]; ok {
		s.note("Linux's times are the kernel's own, less the %.0f ns that it reports for noop. The others include the cost of a call.", cost)
		for _, w := range s.workloads {
			ns[entry{w.Name, linuxJIT}] = ns.of(w.Name, linuxJIT) - cost
			if w.Set == workloads.Tiny {
				delete(ns, entry{w.Name, linuxJIT}) // what remains is less than the kernel can resolve
			}
		}
	}
	groups := []group{s.group("Kernels", workloads.Kernels), s.group("Applications", workloads.Applications)}
	groups = slices.DeleteFunc(groups, func(g group) bool { return g.names == nil })
	for _, g := range groups {
		s.print(append(s.workloadTable(g, ns), s.meanRow(g, ns)))
	}
	s.print(s.workloadTable(s.group("Tiny", workloads.Tiny), ns))
	if s.svg == "" {
		return nil
	}
	return os.WriteFile(s.svg, chart(groups, ns), 0o666)
}

func (s *session) group(title string, set workloads.Set) group {
	g := group{title: title}
	for _, w := range s.workloads {
		if w.Set == set {
			g.names = append(g.names, w.Name)
		}
	}
	return g
}

// mean returns the geometric mean of one peer's time over another's, on the workloads that both ran.
func (g group) mean(ns timings, of, to string) float64 {
	ratios := make([]float64, len(g.names))
	for i, name := range g.names {
		ratios[i] = ns.of(name, of) / ns.of(name, to)
	}
	return geometricMean(ratios)
}

func (s *session) workloadTable(g group, ns timings) table {
	t := table{{g.title}}
	for _, p := range s.peers {
		t[0] = append(t[0], p.name)
	}
	for _, c := range comparisons {
		t[0] = append(t[0], c.of+" / "+c.to)
	}
	for _, name := range g.names {
		row := []string{name}
		for _, p := range s.peers {
			row = append(row, figure(ns.of(name, p.name)))
		}
		for _, c := range comparisons {
			row = append(row, ratio(ns.of(name, c.of)/ns.of(name, c.to)))
		}
		t.add(row...)
	}
	return t
}

func (s *session) meanRow(g group, ns timings) []string {
	row := []string{"**Geometric mean**"}
	for _, p := range s.peers {
		cell := ratio(g.mean(ns, p.name, native))
		if cell != absent {
			cell += "×"
			s.note("A mean under a peer is of its time over native code's. Each mean covers the workloads that both sides ran.")
		}
		row = append(row, cell)
	}
	for _, c := range comparisons {
		row = append(row, ratio(g.mean(ns, c.of, c.to)))
	}
	return row
}
