package main

import "github.com/cilium/ebpf"

// These programs show whether gains carry over to code that the compiler was not tuned on.
// That holds only while nobody tunes on them, so the suite runs only when it is named.
func init() {
	register(suite{name: "kept", title: "Programs kept back from tuning, ns per packet", order: 28, onRequest: true, run: func(s *session) error {
		return runOutside(s, keptCases())
	}})
}

func keptCases() []packetCase { return []packetCase{keptFirst(), keptSecond()} }

// keptFirst masquerades a pod's packet as it leaves the node for the world.
func keptFirst() packetCase {
	return packetCase{
		name: "cilium-masquerade", object: sample("cilium-core/bpf_host.o"), program: "cil_to_netdev",
		globals:   map[string]any{"__config_nat_ipv4_masquerade": [4]byte{192, 168, 0, 1}},
		tailCalls: []tailCall{ciliumCall(20, "tail_handle_nat_fwd_ipv4"), ciliumCall(38, "tail_handle_snat_fwd_ipv4")},
		fill:      fillCluster,
		packet:    segment(endpoint{localPod.address, client.port}, endpoint{client.address, port(443)}), verdict: tcOK, counters: "cilium_metrics",
	}
}

// keptSecond finds a route by longest prefix, then its gateway's link address, and forwards.
func keptSecond() packetCase {
	const routes, loopback = 40, uint32(1)
	gateway := [4]byte{192, 168, 0, 254}
	route := func(m mapWriter, bits uint32, prefix [4]byte) {
		m.put("lpm_map", encode(bits, prefix), encode(prefix, uint32(0), [8]byte{2, 5: 7}, loopback, uint32(0), gateway, uint32(0))) // struct trie_value
	}
	return packetCase{
		name: "router", object: sample("linux/xdp_router_ipv4_kern.o"), program: "xdp_router_ipv4_prog", programType: ebpf.XDP,
		fill: func(m mapWriter) {
			for i := range routes {
				route(m, 24, [4]byte{10, byte(4 * i), 1})
				m.put("arp_table", encode(host(i)), [8]byte{2, 4: 1, byte(i)})
			}
			route(m, 16, [4]byte{10, 96})
			m.put("arp_table", gateway[:], [8]byte{2, 5: 8})
			m.put("tx_port", encode(loopback), loopback)
		},
		packet: segment(client, service), verdict: xdpRedirect, counters: "rxcnt",
	}
}
