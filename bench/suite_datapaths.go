package main

import (
	"bytes"
	_ "embed"
	"os"
	"runtime"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func init() {
	register(suite{name: "datapaths", title: "Datapaths, ns per packet", order: 26, run: runDatapaths})
}

//go:embed src/request.bin
var request []byte

var datapathsObject, featuresObject = objectOf("datapaths"), objectOf("features")

func datapathCases() []packetCase {
	var cases []packetCase
	for _, name := range []string{"payload", "options", "police", "translate", "balance", "nested", "chain"} {
		p := packetCase{name: name, object: datapathsObject, program: name, packet: request, verdict: xdpPass}
		if name == "translate" {
			p.verdict = tcPipe
		}
		cases = append(cases, p)
	}
	return cases
}

func featureCase(name, program string) packetCase {
	return packetCase{name: name, object: featuresObject, program: program, packet: request, verdict: xdpPass}
}

func runDatapaths(s *session) error {
	const passes = "pass"
	ring := featureCase("ringbuf", "ringbuf")
	ring.ring = "events"
	roomy := packetCase{name: "balance, with headroom", object: datapathsObject, program: "balance", packet: request, verdict: xdpPass, headroom: 256}
	c := s.newComparison()
	datapaths, err := c.add(datapathCases()...)
	if err != nil {
		return err
	}
	features, err := c.add(featureCase(passes, "pass"), featureCase("bpf_loop", "loop"), featureCase("bpf_for", "iterate"), ring,
		featureCase("spinlock", "spinlock"), roomy)
	if err != nil {
		return err
	}
	c.enter(passes, plain, func() (loop, error) { return optionsLoop(nil)(s, workloads.Named("noop")) })
	ns, err := c.run()
	if err != nil {
		return err
	}
	s.print(c.table("Datapath", datapaths, ns, true))
	s.print(c.table("Feature", features, ns, false))
	if xdp, empty := ns.of(passes, single), ns.of(passes, plain); xdp/empty > 0 {
		s.print(table{{"Empty run", asXDP, plain, asXDP + " / " + plain}, {passes, figure(xdp), figure(empty), ratio(xdp / empty)}})
	}
	s.note("A batch has %d packets. Linux's time is the kernel's own figure for a repeated test run, which it rounds down to whole nanoseconds.", batchSize)
	if defence, err := os.ReadFile("/sys/devices/system/cpu/vulnerabilities/spectre_v2"); err == nil && bytes.Contains(defence, []byte("Retpolines")) {
		s.note("This kernel uses retpolines, which add to each of its runs and calls. The row pass shows what a run costs it.")
	}
	return s.excuse(sharedRow, runShared(s))
}

const sharedRow = "shared"

// runShared times two goroutines on one hash map against one.
func runShared(s *session) error {
	const one, two, apart = "One goroutine", "Two goroutines", sharedRow + ", but with a map each"
	if !s.rows.allows(sharedRow) {
		return nil
	}
	if runtime.GOMAXPROCS(0) < 2 || cpus() < 2 {
		return unavailable("there is only one CPU")
	}
	p := featureCase(sharedRow, "shared")
	p.fill = func(m mapWriter) {
		for key := range uint32(1024) {
			m.put("flows", encode(key), uint64(key))
		}
	}
	common, err := p.load(s, bpfvm.Auto)
	if err != nil {
		return err
	}
	private, err := p.load(s, bpfvm.Auto)
	if err != nil {
		return err
	}
	c := s.newContest()
	c.rounds *= 4                          // as it is rarer for two CPUs to be undisturbed at once
	c.selfWarming, c.rows = true, filter{} // the rows are chosen together
	enter := func(row, column string, users ...*bpfvmCase) {
		c.enter(row, column, func() (_ loop, err error) {
			loops := make([]loop, len(users))
			for cpu, user := range users {
				// The packet starts with the count of runs, so this keeps the goroutines on different keys.
				own := *user
				own.packet = encode(uint64(cpu)*0x9e3779b9, request[8:])
				if loops[cpu], err = own.singleLoop(cpu); err != nil {
					return nil, err
				}
			}
			return together(loops...), nil
		})
	}
	enter(sharedRow, one, common)
	enter(sharedRow, two, common, common)
	enter(apart, two, common, private)
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Hash map, packets per µs", one, two, "Two / one"}}
	for _, row := range []string{sharedRow, apart} {
		alone, both := 1e3/ns.of(sharedRow, one), 2e3/ns.of(row, two)
		t.add(row, figure(alone), figure(both), ratio(both/alone))
	}
	s.print(t)
	s.note("The shared map has 1,024 keys, and one run in 100 updates it. With a map each, the goroutines show what the machine allows.")
	return nil
}
