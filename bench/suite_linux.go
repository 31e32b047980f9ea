package main

import (
	"encoding/binary"
	"path/filepath"
	"slices"
)

func init() {
	register(suite{name: "linux", title: "XDP programs, ns per packet", order: 25, run: runLinux})
}

const ruleCount, flowCount = 1000, 10000

// tcpPacket returns a frame from host 1 of a network to a port of host 2.
func tcpPacket(version int, port uint16) []byte {
	packet := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 8, 0, 0x45, 22: 64, 6, 26: 10, 0, 0, 1, 10, 0, 0, 2}
	if version == 6 {
		packet = append(packet[:12], []byte{0x86, 0xdd, 0x60, 8: 6, 64, 0xfd, 25: 1, 0xfd, 41: 2}...)
	}
	return append(packet, []byte{0x80, 0, byte(port >> 8), byte(port), 12: 0x50, 39: 0}...)
}

// fillFilter gives xdp-filter rules of every kind, none of which matches tcpPacket's addresses.
func fillFilter(m mapWriter) {
	const anyDirectionAndProtocol = uint64(15)
	rule := slices.Repeat([]uint64{anyDirectionAndProtocol}, cpus())
	for i := range ruleCount {
		high, low := byte(i>>8), byte(i)
		m.put("filter_ethernet", []byte{6, 0, 0, 0, high, low}, rule)
		m.put("filter_ipv4", []byte{192, 168, high, low}, rule)
		m.put("filter_ipv6", []byte{0x20, 1, 0xd, 0xb8, 14: high, low}, rule)
		m.put("filter_ports", []byte{4 + high, low, 0, 0}, rule)
	}
}

func fillFirewall(m mapWriter) {
	for i := range flowCount {
		m.put("flows", []byte{172, 16, byte(i >> 8), byte(i), 10, 0, 0, 2, 15: 0}, [2]uint64{})
	}
	for i := range ruleCount {
		m.put("rules", append(binary.LittleEndian.AppendUint32(nil, 24), 10, byte(i>>8), byte(i), 0), uint32(min(i, 1)))
	}
}

// xdpToolsPath returns where Debian installs an object of xdp-tools.
func xdpToolsPath(name string) string {
	if installed, _ := filepath.Glob("/usr/lib/*/bpf/" + name); len(installed) > 0 {
		return installed[0]
	}
	return name
}

func packetCases() []packetCase {
	const firewall = "../linux/testdata/objects/firewall.o"
	filter := xdpToolsPath("xdpfilt_alw_all.o")
	row := func(name, path, program string, fill func(mapWriter), packet []byte, verdict uint32) packetCase {
		return packetCase{name: name, object: objectAt(path), program: program, fill: fill, packet: packet, verdict: verdict}
	}
	return []packetCase{
		row("xdpfilt_alw_all, IPv4, passed", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(4, 80), xdpPass),
		row("xdpfilt_alw_all, IPv4, dropped by port", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(4, 1025), xdpDrop),
		row("xdpfilt_alw_all, IPv6, passed", filter, "xdpfilt_alw_all", fillFilter, tcpPacket(6, 80), xdpPass),
		row("Flow counter", firewall, "count", fillFirewall, tcpPacket(4, 80), xdpPass),
		row("LPM trie and flow counter", firewall, "filter", fillFirewall, tcpPacket(4, 80), xdpPass),
		row("Not IP, so passed at once", firewall, "count", fillFirewall, make([]byte, 64), xdpPass),
	}
}

func runLinux(s *session) error {
	cases, c := packetCases(), s.newContest()
	allocations := map[string]float64{}
	for _, p := range cases {
		for _, engine := range s.engines() {
			c.enter(p.name, engine.String(), func() (loop, error) {
				ours, err := p.load(s, engine)
				if err != nil {
					return nil, err
				}
				l, err := ours.singleLoop(0)
				if err == nil {
					allocations[p.name] = max(allocations[p.name], allocationsOf(l))
				}
				return l, err
			})
		}
		if s.wants(linuxJIT) {
			c.enter(p.name, linuxJIT, func() (loop, error) {
				theirs, err := p.loadInLinux(s, rewrite{})
				if err != nil {
					return nil, err
				}
				return theirs.loop(), nil
			})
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
