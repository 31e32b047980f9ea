package main

// The layouts of keys and values follow the BTF of the objects in cilium-core.

const (
	clusterSize                   = 1000 // other services, pods and rules in each map
	localIdentity, remoteIdentity = 1001, 1002
	localEndpointID               = 77
	familyIPv4                    = 1
)

// ciliumCall puts a program in its slot, which a BTF tag on the program gives.
func ciliumCall(slot uint32, program string) tailCall { return tailCall{"cilium_calls", slot, program} }

// putService adds a service with one backend.
func putService(m mapWriter, id uint16, front, back endpoint) {
	const nodePort, routable = 1 << 1, 1 << 6
	key := func(slot uint16) []byte {
		return encode(front.address, front.port, slot, []byte{protocolTCP, 0, 0, 0}) // struct lb4_key
	}
	value := func(backend uint32, backends uint16) []byte {
		return encode(backend, backends, id, []byte{nodePort | routable, 0, 0, 0}) // struct lb4_service
	}
	m.put("cilium_lb4_services_v2", key(0), value(0, 1))
	m.put("cilium_lb4_services_v2", key(1), value(uint32(id), 0))
	m.put("cilium_lb4_backends_v3", encode(uint32(id)), encode(back.address, back.port, []byte{protocolTCP, 5: 0}))
	m.put("cilium_lb4_reverse_nat", encode(id), encode(front.address, front.port))
}

// putIdentity adds a pod to the cache of addresses. A zero node means this one.
func putIdentity(m mapWriter, pod [4]byte, identity uint32, node [4]byte) {
	const prefixBits, hasTunnelEndpoint = 32 + 32, 1 << 1
	var flags byte
	if node != [4]byte{} {
		flags = hasTunnelEndpoint
	}
	m.put("cilium_ipcache_v2", encode(uint32(prefixBits), []byte{3: familyIPv4}, pod, [12]byte{}), encode(identity, node, []byte{15: flags}))
}

// fillCluster describes a node with one pod, in a cluster of many. The service leads to the remote pod.
func fillCluster(m mapWriter) {
	for i := range clusterSize {
		putService(m, uint16(2+i), endpoint{[4]byte{10, 97, byte(i >> 8), byte(i)}, port(443)}, endpoint{host(i), port(8443)})
		putIdentity(m, host(i), uint32(2000+i), remoteNode)
	}
	putService(m, 1, service, remotePod)
	putIdentity(m, localPod.address, localIdentity, [4]byte{})
	putIdentity(m, remotePod.address, remoteIdentity, remoteNode)
	const ifindex = 1
	m.put("cilium_lxc", encode(localPod.address, []byte{12: familyIPv4, 15: 0}), // struct endpoint_key and endpoint_info
		encode(uint32(ifindex), uint16(0), uint16(localEndpointID), uint64(0), []byte{2, 5: 3, 8: 2, 13: 4, 15: 0}, uint32(localIdentity), [12]byte{}))
}

// fillPod adds a policy to the cluster. It lets many identities, of which the remote pod's is one,
// use the pods' port in either direction.
func fillPod(m mapWriter) {
	fillCluster(m)
	const protocolAndPortBits = 24
	for i := range clusterSize {
		for egress := range byte(2) {
			key := encode(uint32(40+protocolAndPortBits), uint32(remoteIdentity+i), egress, byte(protocolTCP), remotePod.port)
			m.put("cilium_policy_v2", key, []byte{2: protocolAndPortBits << 3, 11: 0})
		}
	}
}

func podGlobals() map[string]any {
	return map[string]any{
		"__config_endpoint_id": uint16(localEndpointID), "__config_endpoint_ipv4": localPod.address, "__config_security_label": uint32(localIdentity),
	}
}

// ciliumEgress takes a pod's packet through service translation, connection tracking and policy, into a tunnel.
func ciliumEgress() packetCase {
	return packetCase{
		name: "cilium-egress", object: sample("cilium-core/bpf_lxc.o"), program: "cil_from_container", globals: podGlobals(),
		tailCalls: []tailCall{ciliumCall(7, "tail_handle_ipv4"), ciliumCall(30, "tail_ipv4_ct_egress"), ciliumCall(26, "tail_handle_ipv4_cont")},
		fill:      fillPod,
		packet:    segment(endpoint{localPod.address, client.port}, service), verdict: tcRedirect, counters: "cilium_policystats",
	}
}

// ciliumIngress takes a packet for a pod through connection tracking and policy.
func ciliumIngress() packetCase {
	return packetCase{
		name: "cilium-ingress", object: sample("cilium-core/bpf_lxc.o"), program: "cil_to_container", globals: podGlobals(),
		tailCalls: []tailCall{ciliumCall(28, "tail_ipv4_ct_ingress"), ciliumCall(13, "tail_ipv4_to_endpoint")},
		fill:      fillPod,
		packet:    segment(endpoint{remotePod.address, client.port}, localPod), verdict: tcOK, counters: "cilium_policystats",
	}
}
