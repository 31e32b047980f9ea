package kernel

import (
	"encoding/binary"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// This file has the helpers that change the length of a socket buffer.

// skbMaxLen is how long helpers may make a packet.
const skbMaxLen = 16064

// maxGrownLen stands in for running out of memory, where Linux has no limit.
const maxGrownLen = 1 << 20

// isGSO reports whether the packet is to be cut into segments.
func (r *Run) isGSO() bool { return r.family == abi.SKB && r.field(abi.SKBGSOSize) != 0 }

func skbChangeTail(c call) (uint64, error) {
	r, size := c.run, uint32(c.Arg(1))
	if c.Arg(2) != 0 || size > skbMaxLen || int(size) < max(r.skb.network, r.skb.transport) {
		return errno(abi.EINVAL)
	}
	if r.skb.encapsulated {
		return errno(abi.ENOTSUPP)
	}
	if r.packet.setLen(int(size)); r.isGSO() {
		r.setField(abi.SKBGSOSize, 0)
		r.setField(abi.SKBGSOSegs, 0)
	}
	return r.moved(c, r.packet.len())
}

func skbChangeHead(c call) (uint64, error) {
	r, room := c.run, int(int32(c.Arg(1)))
	if c.Arg(2) != 0 || room < 0 || room > skbMaxLen-r.packet.len() && !r.isGSO() {
		return errno(abi.EINVAL)
	} else if room > maxGrownLen-r.packet.len() {
		return errno(abi.ENOMEM)
	}
	r.packet.insert(0, room)
	r.skb.network += room
	r.shiftTransport(room)
	return r.moved(c, r.packet.len())
}

func (r *Run) shiftTransport(by int) {
	if r.skb.transport != 0 {
		r.skb.transport = max(r.skb.transport+by, 0)
	}
}

// splice adds delta zeros at an offset that is not before the network header, or
// removes -delta bytes there.
func (r *Run) splice(offset, delta int) abi.Errno {
	switch {
	case offset > r.packet.len()+min(delta, 0), delta > 0 && r.packet.len() > maxGrownLen:
		return abi.ENOMEM
	case delta < 0:
		r.packet.remove(offset, -delta)
	default:
		r.packet.insert(offset, delta)
	}
	r.shiftTransport(delta)
	return abi.OK
}

func skbChangeProto(c call) (uint64, error) {
	r := c.run
	from, to, delta := r.protocol(), r.swap16(uint16(c.Arg(1))), ipv6Size-ipv4Size
	switch {
	case c.Arg(2) != 0:
		return errno(abi.EINVAL)
	case from == etherIPv6 && to == etherIPv4:
		delta = -delta
	case from != etherIPv4 || to != etherIPv6:
		return errno(abi.ENOTSUPP)
	}
	if e := r.splice(r.skb.network, delta); e != abi.OK {
		return errno(e)
	}
	r.setProtocol(to)
	r.setField(abi.SKBHash, 0)
	return r.moved(c, r.packet.len())
}

// The flags of bpf_skb_adjust_room. The top byte is the size of an inner link header.
const (
	roomFixedGSO = 1 << iota
	roomEncapIPv4
	roomEncapIPv6
	roomEncapGRE
	roomEncapUDP
	roomNoChecksumReset
	roomEncapEthernet
	roomDecapIPv4
	roomDecapIPv6

	roomInnerLinkShift = 56
	roomFlags          = 2*roomDecapIPv6 - 1 | 0xff<<roomInnerLinkShift
	roomEncap          = roomEncapIPv4 | roomEncapIPv6
	roomTransport      = roomEncapGRE | roomEncapUDP
	roomDecap          = roomDecapIPv4 | roomDecapIPv6
)

func skbAdjustRoom(c call) (uint64, error) {
	const afterNetworkHeader, afterLinkHeader, maxDelta = 0, 1, 0xfff
	r, delta, mode, flags := c.run, int(int32(c.Arg(1))), uint32(c.Arg(2)), c.Arg(3)
	offset, header := r.skb.network, networkHeaderSize(r.protocol())
	switch isStream := r.program.Type == ebpf.SkSKB; {
	case isStream && (flags != 0 || mode != 0):
		return errno(abi.EINVAL)
	case flags&^roomFlags != 0:
		return errno(abi.EINVAL)
	case delta > maxDelta || delta < -maxDelta:
		return errno(abi.EFAULT)
	case isStream:
		if e := r.splice(0, delta); e != abi.OK {
			return errno(e)
		}
		return r.moved(c, r.packet.len())
	case header == 0 || mode > afterLinkHeader:
		return errno(abi.ENOTSUPP)
	case flags&roomDecap == roomDecap, flags&roomDecap != 0 && delta >= 0:
		return errno(abi.EINVAL)
	case mode == afterNetworkHeader:
		offset += header
	}
	e := abi.ENOTSUPP
	if delta < 0 {
		e = r.shrinkRoom(offset, delta, flags)
	} else if r.packet.len()+delta <= skbMaxLen {
		e = r.growRoom(offset, delta, flags)
	}
	if e != abi.OK {
		return errno(e)
	}
	return r.moved(c, r.packet.len())
}

// networkHeaderSize returns the size of an IP header without options, or 0.
func networkHeaderSize(protocol uint16) int {
	switch protocol {
	case etherIPv4:
		return ipv4Size
	case etherIPv6:
		return ipv6Size
	}
	return 0
}

func (r *Run) growRoom(offset, delta int, flags uint64) abi.Errno {
	switch innerLink := int(flags >> roomInnerLinkShift); {
	case flags&roomEncap == 0:
		return r.splice(offset, delta)
	case flags&roomEncap == roomEncap, flags&roomTransport == roomTransport, flags&roomEncapEthernet != 0 && innerLink < ethernetSize:
		return abi.EINVAL
	case r.skb.encapsulated:
		return abi.EALREADY
	case innerLink > delta:
		return abi.EINVAL
	}
	if e := r.splice(offset, delta); e != abi.OK {
		return e
	}
	outer := uint16(etherIPv4)
	if flags&roomEncapIPv6 != 0 {
		outer = etherIPv6
	}
	if flags&roomTransport != 0 {
		r.skb.transport = r.skb.network + networkHeaderSize(outer)
	}
	r.skb.encapsulated = true
	r.setProtocol(outer)
	return abi.OK
}

func (r *Run) shrinkRoom(offset, delta int, flags uint64) abi.Errno {
	inner := r.protocol()
	switch flags & roomDecap {
	case roomDecapIPv4:
		inner = etherIPv4
	case roomDecapIPv6:
		inner = etherIPv6
	}
	switch {
	case len(r.networkBytes())+delta < networkHeaderSize(inner):
		return abi.ENOTSUPP
	case flags&^(roomFixedGSO|roomDecap|roomNoChecksumReset) != 0:
		return abi.EINVAL
	}
	e := r.splice(offset, delta)
	if e == abi.OK {
		r.setProtocol(inner)
	}
	return e
}

// A packet's outermost VLAN tag may be held beside it, in the context, as a
// network card would leave it. Only the tags within that one are in its bytes.

// vlanOffset is where a tag goes in an Ethernet header.
const vlanOffset = 12

func isVLAN(protocol uint16) bool { return protocol == ether8021Q || protocol == ether8021AD }

func (r *Run) setVLANTag(present, protocol, tci uint16) {
	r.setField(abi.SKBVLANPresent, uint32(present))
	r.setField(abi.SKBVLANProto, uint32(r.swap16(protocol)))
	r.setField(abi.SKBVLANTCI, uint32(tci))
}

func skbVLANPush(c call) (uint64, error) {
	r := c.run
	if r.field(abi.SKBVLANPresent) != 0 {
		if e := r.splice(vlanOffset, vlanSize); e != abi.OK {
			return errno(e)
		}
		held, tag := r.swap16(uint16(r.field(abi.SKBVLANProto))), r.packet.data()[vlanOffset:]
		binary.BigEndian.PutUint16(tag, held)
		binary.BigEndian.PutUint16(tag[2:], uint16(r.field(abi.SKBVLANTCI)))
		r.setProtocol(held)
	}
	protocol := r.swap16(uint16(c.Arg(1)))
	if !isVLAN(protocol) {
		protocol = ether8021Q
	}
	r.setVLANTag(1, protocol, uint16(c.Arg(2)))
	return r.moved(c, r.packet.len())
}

func skbVLANPop(c call) (uint64, error) {
	r, e := c.run, abi.OK
	if r.field(abi.SKBVLANPresent) == 0 {
		e = r.untagVLAN()
	}
	if e == abi.OK {
		r.setVLANTag(0, 0, 0)
		e = r.untagVLAN()
	}
	_, err := r.moved(c, r.packet.len())
	return e.R0(), err
}

// untagVLAN moves the outermost tag in the packet, if there is one, to the context.
func (r *Run) untagVLAN() abi.Errno {
	protocol, data := r.protocol(), r.packet.data()
	if !isVLAN(protocol) {
		return abi.OK
	}
	if len(data) < ethernetSize+vlanSize {
		return abi.ENOMEM
	}
	r.setVLANTag(1, protocol, binary.BigEndian.Uint16(data[ethernetSize:]))
	r.setProtocol(etherType(binary.BigEndian.Uint16(data[ethernetSize+2:]), data[ethernetSize+vlanSize:]))
	r.skb.network = max(r.skb.network-vlanSize, ethernetSize)
	return r.splice(vlanOffset, -vlanSize)
}
