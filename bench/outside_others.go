package main

import (
	"slices"

	"github.com/cilium/ebpf"
)

// ipTunnel is Linux's sample load balancer: it finds the service, and sends the packet back inside another IP header.
func ipTunnel() packetCase {
	const services, afINET = 200, uint16(2)
	put := func(m mapWriter, vip endpoint) {
		m.put("vip2tnl", encode(vip.address, [12]byte{}, vip.port, afINET, []byte{protocolTCP, 3: 0}), // struct vip and iptnl_info
			encode([16]byte{192, 168, 0, 1}, remoteNode, [12]byte{}, afINET, [6]byte{2, 5: 9}))
	}
	return packetCase{
		name: "iptunnel", object: sample("linux/xdp_tx_iptunnel_kern.o"), program: "_xdp_tx_iptunnel", programType: ebpf.XDP,
		fill: func(m mapWriter) {
			for i := range services {
				put(m, endpoint{host(i), service.port})
			}
			put(m, service)
		},
		packet: segment(client, service), verdict: xdpTX, counters: "rxcnt",
	}
}

// suricataFilter finds that a flow is not among those to bypass, hashes it, and picks the CPU that will inspect it.
func suricataFilter() packetCase {
	const queueSize = uint32(64)
	return packetCase{
		name: "suricata", object: sample("suricata/xdp_filter.o"), program: "xdp_hashfilter", programType: ebpf.XDP,
		fill: func(m mapWriter) {
			for i := range ruleCount {
				m.put("flow_table_v4", encode(host(i), service.address, client.port, service.port, uint32(protocolTCP)), make([][3]uint64, cpus()))
			}
			// Every choice leads to CPU 0, which any machine has.
			m.put("cpus_count", encode(uint32(0)), uint32(8))
			m.put("cpu_map", encode(uint32(0)), queueSize)
		},
		packet: segment(client, service), verdict: xdpRedirect,
	}
}

// blacklist finds that neither the source nor the port is banned, and counts its verdict.
func blacklist() packetCase {
	return packetCase{
		name: "ddos-blacklist", object: sample("prototype-kernel/xdp_ddos01_blacklist_kern.o"), program: "xdp_program", programType: ebpf.XDP,
		fill: func(m mapWriter) {
			for i := range flowCount {
				m.put("blacklist", encode(host(i)), make([]uint64, cpus()))
			}
		},
		packet: segment(client, service), verdict: xdpPass, counters: "verdict_cnt",
	}
}

// flowDissector is a socket filter that parses with legacy loads and a tail call, and counts the flow.
func flowDissector() packetCase {
	frame := segment(client, service)
	return packetCase{
		name: "sockex3", object: sample("linux/sockex3_kern.o"), program: "main_prog", programType: ebpf.SocketFilter,
		tailCalls: []tailCall{{"jmp_table", 3, "bpf_func_PARSE_IP"}},
		fill: func(m mapWriter) {
			for i := range ruleCount / 2 {
				m.put("hash_map", encode(host(i), [12]byte{}), [2]uint64{})
			}
		},
		// It expects a whole frame, and a test run takes one link header off.
		packet: slices.Concat(frame[:ethernetSize], frame), counters: "hash_map",
	}
}

// xdpFilter denies by default. It tries the rules for both link and both IP addresses, and then finds that the port is allowed.
func xdpFilter() packetCase {
	return packetCase{
		name: "xdp-filter", object: objectAt(xdpToolsPath("xdpfilt_dny_all.o")), program: "xdpfilt_dny_all", fill: fillFilter,
		packet: segment(client, endpoint{service.address, port(1025)}), verdict: xdpPass, counters: "xdp_stats_map",
	}
}
