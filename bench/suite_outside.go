package main

import (
	"os"
	"path/filepath"
)

func init() {
	register(suite{name: "outside", title: "Programs from other projects, ns per packet", order: 27, run: func(s *session) error {
		return runOutside(s, outsideCases())
	}})
}

const errNoSamples = unavailable("set BPFVM_SAMPLES to a checkout of github.com/vbpf/ebpf-samples")

// sample returns an object of ebpf-samples.
func sample(path string) func() ([]byte, error) {
	return objectAt(filepath.Join(os.Getenv("BPFVM_SAMPLES"), path))
}

func outsideCases() []packetCase {
	return []packetCase{ciliumEgress(), ciliumIngress(), ipTunnel(), suricataFilter(), blacklist(), flowDissector(), xdpFilter()}
}

func runOutside(s *session, cases []packetCase) error {
	if os.Getenv("BPFVM_SAMPLES") == "" {
		return errNoSamples
	}
	c := s.newComparison()
	names, err := c.add(cases...)
	if err != nil {
		return err
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	s.print(c.table("Program", names, ns, true))
	for _, name := range names {
		s.note("%s runs %v.", name, c.paths[name])
	}
	s.note("Where a program rewrites its packet, both times include putting back the bytes that changed.")
	return nil
}
