package main

import (
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "packet", title: "Workloads that read a packet, ns per run", order: 29, run: runPacket})
}

// The columns for a program of the root package, and for an XDP program.
const plain, asXDP = "plain", "XDP"

func runPacket(s *session) error {
	c, noop := s.newContest(), workloads.Named("noop")
	c.rows = filter{} // every figure needs the empty runs, whichever rows are chosen
	// What is left of a tiny workload without the cost of a run is less than the noise.
	chosen := slices.DeleteFunc(slices.Clone(s.workloads), func(w workloads.Workload) bool {
		return w.Set == workloads.Tiny || !s.rows.allows(w.Name)
	})
	for _, w := range append([]workloads.Workload{noop}, chosen...) {
		c.enter(w.Name, plain, func() (loop, error) { return optionsLoop(&bpfvm.Options{PerfMap: s.hold > 0})(s, w) })
		c.enter(w.Name, asXDP, func() (loop, error) { return xdpLoop(s, w) })
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Workload", plain, asXDP, asXDP + " / " + plain}}
	var all, kernels []float64
	for _, w := range chosen {
		net := func(column string) float64 { return ns.of(w.Name, column) - ns.of(noop.Name, column) }
		slowdown := net(asXDP) / net(plain)
		t.add(w.Name, figure(net(plain)), figure(net(asXDP)), ratio(slowdown))
		if all = append(all, slowdown); w.Set == workloads.Kernels {
			kernels = append(kernels, slowdown)
		}
	}
	t.add("**Geometric mean of the kernels**", absent, absent, ratio(geometricMean(kernels)))
	t.add("**Geometric mean**", absent, absent, ratio(geometricMean(all)))
	t.add("**Worst**", absent, absent, ratio(worst(all)))
	s.print(t)
	s.note("Each time is less that of noop in the same form: %s ns plain, and %s as XDP.", figure(ns.of(noop.Name, plain)), figure(ns.of(noop.Name, asXDP)))
	return nil
}

// xdpLoop runs a workload as an XDP program whose packet is the input.
func xdpLoop(s *session, w workloads.Workload) (loop, error) {
	p := packetCase{
		name: w.Name, program: "run", packet: w.Input, verdict: uint32(w.Result ^ w.Result>>32),
		object: func() ([]byte, error) { return w.Object("clang -target bpf -O2 -mcpu=v4 -g -DPACKET") },
	}
	loaded, err := p.load(s, bpfvm.Auto)
	if err != nil {
		return nil, err
	}
	return loaded.singleLoop(0)
}
