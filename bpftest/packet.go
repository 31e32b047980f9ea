package bpftest

import (
	"fmt"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// UDP returns an Ethernet frame with a datagram between two addresses, such as
// "10.0.0.1:53" or "[fd00::1]:53". Its lengths and checksums are right, its TTL is
// 64, it goes from 02:00:00:00:00:01 to 02:00:00:00:00:02, and it is padded to 60
// bytes, as on the wire. It panics if an address is not valid or the payload does
// not fit. For other frames, use gopacket.
func UDP(from, to string, payload []byte) []byte {
	source, destination := netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)
	udp := &layers.UDP{SrcPort: layers.UDPPort(source.Port()), DstPort: layers.UDPPort(destination.Port())}
	return frame(source.Addr(), destination.Addr(), layers.IPProtocolUDP, udp, payload)
}

// TCP is like [UDP] for a segment. That is a SYN if there is no payload, and otherwise has ACK and PSH.
func TCP(from, to string, payload []byte) []byte {
	source, destination, hasData := netip.MustParseAddrPort(from), netip.MustParseAddrPort(to), len(payload) > 0
	tcp := &layers.TCP{
		SrcPort: layers.TCPPort(source.Port()), DstPort: layers.TCPPort(destination.Port()),
		SYN: !hasData, ACK: hasData, PSH: hasData, Window: 0xffff,
	}
	return frame(source.Addr(), destination.Addr(), layers.IPProtocolTCP, tcp, payload)
}

type transport interface {
	gopacket.SerializableLayer
	SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
}

type network interface {
	gopacket.SerializableLayer
	gopacket.NetworkLayer
}

func frame(from, to netip.Addr, protocol layers.IPProtocol, header transport, payload []byte) []byte {
	const ttl, maxPayload = 64, 0xffff - 20 - 20
	switch {
	case from.Is4() != to.Is4():
		panic(fmt.Sprintf("bpftest: %v and %v are not of the same version of IP", from, to))
	case len(payload) > maxPayload:
		panic(fmt.Sprintf("bpftest: a payload can have at most %d bytes, not %d", maxPayload, len(payload)))
	}
	ethernet := &layers.Ethernet{SrcMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, DstMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, EthernetType: layers.EthernetTypeIPv4}
	var ip network = &layers.IPv4{Version: 4, TTL: ttl, Protocol: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	if from.Is6() {
		ethernet.EthernetType = layers.EthernetTypeIPv6
		ip = &layers.IPv6{Version: 6, HopLimit: ttl, NextHeader: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	buffer, options := gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	err := header.SetNetworkLayerForChecksum(ip)
	if err == nil {
		err = gopacket.SerializeLayers(buffer, options, ethernet, ip, header, gopacket.Payload(payload))
	}
	if err != nil {
		panic("bpftest: " + err.Error())
	}
	return buffer.Bytes()
}
