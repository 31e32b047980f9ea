package linux

import "net/netip"

// A Route is an entry of a routing table. The longest Prefix that matches wins.
type Route struct {
	Prefix    netip.Prefix
	Gateway   netip.Addr // the zero Addr if the destination is on the link
	Interface uint32
	MTU       uint16 // as if locked; 0 for that of the interface, or without [Options.MTUs] for no limit
	// A zero DestinationMAC is a neighbour whose address is not known.
	SourceMAC, DestinationMAC [6]byte

	Source netip.Addr // to send from; by default 192.0.2.1 or 2001:db8::1
	// A Table of 0 is the main one. Of equal prefixes, the lowest Metric wins.
	Table, Metric, Realm uint32
	Type                 string // "unicast" by default, or "local", "blackhole", "unreachable" or "prohibit"
}

// A Tunnel is the outer header of a packet, as in struct bpf_tunnel_key.
type Tunnel struct {
	ID            uint32
	Remote, Local netip.Addr
	TOS, TTL      uint8
	Label         uint32
}

// A Transform is an IPsec state that a packet has come through.
type Transform struct {
	RequestID, SPI uint32
	Remote         netip.Addr
}

// A Socket is one that programs can find. It never sends or receives.
type Socket struct {
	// Cookie stands for it in maps of sockets, in [RunOptions.Socket] and in a [Redirect].
	// By default it is its position in [Options.Sockets], counted from 1.
	Cookie uint64
	// Protocol is "tcp", which is the default, "udp", "mptcp" or "unix". State is one of
	// TCP's, such as "listen" or "time_wait". By default it follows from the addresses.
	Protocol, State string
	Local, Remote   netip.AddrPort
	// Interface is the one that it is bound to, if any.
	Interface, Mark, Priority, UID uint32
	ReusePort                      bool
	// Fields sets more of it, by the names in struct bpf_tcp_sock, or in struct sock, tcp_sock and their kin.
	Fields Fields
}

// NoSocket is the [RunOptions.Socket] of a packet that has none, as most have when they arrive.
const NoSocket uint64 = 1<<64 - 1
