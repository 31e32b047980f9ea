package main

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

func init() {
	register(suite{name: "linux", title: "XDP programs, ns per packet", order: 25, run: runLinux})
}

// A packetCase is a program with entries in its maps, and a packet for it.
type packetCase struct {
	name, path, program string
	fill                func(put func(table string, key []byte, value any))
	packet              []byte
	verdict             uint32
}

const (
	xdpDrop, xdpPass = 1, 2
	ruleCount        = 1000
	flowCount        = 10000
)

// tcpPacket returns a frame from host 1 of a network to a port of host 2.
func tcpPacket(version int, port uint16) []byte {
	packet := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0, 0x45, 22: 64, 6, 26: 10, 0, 0, 1, 10, 0, 0, 2}
	if version == 6 {
		packet = append(packet[:12], []byte{0x86, 0xdd, 0x60, 8: 6, 64, 0xfd, 25: 1, 0xfd, 41: 2}...)
	}
	return append(packet, []byte{0x80, 0, byte(port >> 8), byte(port), 12: 0x50, 39: 0}...)
}

// fillFilter gives xdp-filter rules of every kind, none of which matches tcpPacket's addresses.
func fillFilter(put func(string, []byte, any)) {
	const anyDirectionAndProtocol = uint64(15)
	rule := slices.Repeat([]uint64{anyDirectionAndProtocol}, cpus())
	for i := range ruleCount {
		high, low := byte(i>>8), byte(i)
		put("filter_ethernet", []byte{6, 0, 0, 0, high, low}, rule)
		put("filter_ipv4", []byte{192, 168, high, low}, rule)
		put("filter_ipv6", []byte{0x20, 1, 0xd, 0xb8, 14: high, low}, rule)
		put("filter_ports", []byte{4 + high, low, 0, 0}, rule)
	}
}

func fillFirewall(put func(string, []byte, any)) {
	for i := range flowCount {
		put("flows", []byte{172, 16, byte(i >> 8), byte(i), 10, 0, 0, 2, 15: 0}, [2]uint64{})
	}
	for i := range ruleCount {
		put("rules", append(binary.LittleEndian.AppendUint32(nil, 24), 10, byte(i>>8), byte(i), 0), uint32(min(i, 1)))
	}
}

// cpus returns how many values Linux keeps in a per-CPU map.
func cpus() int {
	n, _ := ebpf.PossibleCPU()
	return max(n, 1)
}

func packetCases() []packetCase {
	const firewall = "../linux/testdata/objects/firewall.o"
	filter := "xdpfilt_alw_all.o"
	if installed, _ := filepath.Glob("/usr/lib/*/bpf/" + filter); len(installed) > 0 {
		filter = installed[0]
	}
	return []packetCase{
		{"xdpfilt_alw_all, IPv4, passed", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(4, 80), xdpPass},
		{"xdpfilt_alw_all, IPv4, dropped by port", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(4, 1025), xdpDrop},
		{"xdpfilt_alw_all, IPv6, passed", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(6, 80), xdpPass},
		{"Flow counter", firewall, "count", fillFirewall, tcpPacket(4, 80), xdpPass},
		{"LPM trie and flow counter", firewall, "filter", fillFirewall, tcpPacket(4, 80), xdpPass},
		{"Not IP, so passed at once", firewall, "count", fillFirewall, make([]byte, 64), xdpPass},
	}
}

func runLinux(s *session) error {
	cases, c := packetCases(), s.newContest()
	allocations := map[string]float64{}
	for _, p := range cases {
		if _, err := os.Stat(p.path); err != nil {
			s.note("Not measured: there is no %s.", p.path)
			continue
		}
		for _, engine := range s.engines() {
			c.enter(p.name, engine.String(), func() (loop, error) {
				l, err := p.engineLoop(s, engine)
				if err == nil {
					allocations[p.name] = max(allocations[p.name], testing.AllocsPerRun(100, func() { _, _ = l(1) }))
				}
				return l, err
			})
		}
		if s.wants(linuxJIT) {
			c.enter(p.name, linuxJIT, func() (loop, error) { return p.linuxLoop(s) })
		}
	}
	ns, err := c.run()
	if err != nil {
		return err
	}
	t := table{{"Program", compiler, interpreter, linuxJIT, compiler + " / " + linuxJIT, "allocations"}}
	for _, p := range cases {
		if n, ok := allocations[p.name]; ok {
			ours, theirs := ns.of(p.name, compiler), ns.of(p.name, linuxJIT)
			t.add(p.name, figure(ours), figure(ns.of(p.name, interpreter)), whole(theirs), ratio(ours/theirs), whole(n))
		}
	}
	s.print(t)
	s.note("Each map of rules has %s entries, and the map of flows %s. Linux's time is the kernel's own figure for a test run.", count(ruleCount), count(flowCount))
	return nil
}

func (p packetCase) engineLoop(s *session, engine bpfvm.Engine) (loop, error) {
	spec, err := bpfvm.ReadFile(p.path)
	if err != nil {
		return nil, err
	}
	collection, err := linux.Load(spec, &linux.Options{Engine: engine, CPUs: cpus()})
	if err != nil {
		return nil, err
	}
	s.later(collection.Close)
	p.fill(func(table string, key []byte, value any) {
		err = errors.Join(err, collection.Maps[table].Put(key, value))
	})
	if err != nil {
		return nil, err
	}
	runner, err := collection.Programs[p.program].NewRunner(nil)
	return func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if result, err := runner.Run(p.packet); err != nil {
				return 0, err
			} else if result.Value != uint64(p.verdict) {
				return 0, wrong(result.Value, uint64(p.verdict), nil)
			}
		}
		return time.Since(start), nil
	}, err
}

func (p packetCase) linuxLoop(s *session) (loop, error) {
	spec, err := ebpf.LoadCollectionSpec(p.path)
	if err != nil {
		return nil, err
	}
	for _, m := range spec.Maps {
		m.Pinning = ebpf.PinNone
	}
	collection, err := s.loadInLinux(p.name, spec)
	if err != nil {
		return nil, err
	}
	p.fill(func(table string, key []byte, value any) {
		err = errors.Join(err, collection.Maps[table].Put(key, value))
	})
	return testRunLoop(collection.Programs[p.program], p.packet, p.verdict), err
}
