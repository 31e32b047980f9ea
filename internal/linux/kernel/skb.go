package kernel

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
	"github.com/bpfvm/bpfvm/isa"
)

// Headers and their numbers.
const (
	ethernetSize, vlanSize, ipv4Size, ipv6Size, udpSize = 14, 4, 20, 40, 8

	etherIPv4, etherIPv6, ether8021Q, ether8021AD = 0x0800, 0x86dd, 0x8100, 0x88a8
	etherMin, ether8023, ether8022                = 0x0600, 1, 4
)

// The values of pkt_type.
const (
	packetHost = iota
	packetBroadcast
	packetMulticast
	packetOtherHost
)

// An skb is what Linux knows about a packet beyond its bytes and its context.
type skb struct {
	// Where headers start, from the start of the packet. transport is 0 until something sets it.
	network, transport int
	encapsulated       bool
}

// An skbContext is a struct __sk_buff. Every packet fills one in, and at a fixed size no field needs a check.
type skbContext struct {
	bytes *[abi.SKBSize]byte
	order isa.ByteOrder
}

func (r *Run) skbContext() skbContext { return skbContext{(*[abi.SKBSize]byte)(r.context), r.Order} }

func (c skbContext) isZero(offset int) bool { return binary.LittleEndian.Uint32(c.bytes[offset:]) == 0 }

func (c skbContext) set(offset int, value uint32) { put32(c.bytes[offset:], value, c.order) }

// beginSKB describes a frame as Linux's test runs do.
func (r *Run) beginSKB(frame []byte) []byte {
	p, c := &r.packet, r.skbContext()
	if *c.bytes = [abi.SKBSize]byte(r.template); len(r.template) > abi.SKBSize {
		copy(r.context[abi.SKBSize:], r.template[abi.SKBSize:])
	}
	r.skb = skb{network: min(ethernetSize, len(frame))}
	if len(frame) >= ethernetSize {
		r.classify(c, frame)
	}
	if p.hidesLead {
		p.start, r.skb.network = p.lead+r.skb.network, 0
	} else if len(r.setup.Meta) > 0 {
		r.prependMeta()
	}
	if c.isZero(abi.SKBWireLen) {
		c.set(abi.SKBWireLen, uint32(p.len()))
	}
	c.publish(p)
	return p.input()
}

// classify fills in the fields that come from a frame's headers, unless the caller has.
func (r *Run) classify(c skbContext, frame []byte) {
	destination, payload := (*[6]byte)(frame), frame[ethernetSize:]
	switch {
	case !c.isZero(abi.SKBPktType), *destination == r.setup.HardwareAddr:
	case destination[0]&1 == 0:
		c.set(abi.SKBPktType, packetOtherHost)
	case *destination == [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}:
		c.set(abi.SKBPktType, packetBroadcast)
	default:
		c.set(abi.SKBPktType, packetMulticast)
	}
	protocol := etherType(binary.BigEndian.Uint16(frame[12:]), payload)
	if c.isZero(abi.SKBProtocol) {
		c.set(abi.SKBProtocol, uint32(r.swap16(protocol)))
	}
	switch {
	case !c.isZero(abi.SKBFamily):
	case protocol == etherIPv4:
		if c.set(abi.SKBFamily, sockets.Inet); len(payload) >= ipv4Size {
			*(*[4]byte)(c.bytes[abi.SKBLocalIP4:]), *(*[4]byte)(c.bytes[abi.SKBRemoteIP4:]) = [4]byte(payload[12:]), [4]byte(payload[16:])
		}
	case protocol == etherIPv6:
		if c.set(abi.SKBFamily, sockets.Inet6); len(payload) >= ipv6Size {
			*(*[16]byte)(c.bytes[abi.SKBLocalIP6:]), *(*[16]byte)(c.bytes[abi.SKBRemoteIP6:]) = [16]byte(payload[8:]), [16]byte(payload[24:])
		}
	}
}

// etherType turns the length field of an IEEE 802.3 frame into Linux's number for it.
func etherType(field uint16, payload []byte) uint16 {
	switch {
	case field >= etherMin:
		return field
	case len(payload) >= 2 && payload[0] == 0xff && payload[1] == 0xff:
		return ether8023
	}
	return ether8022
}

func (c skbContext) publish(p *packet) {
	data, end := p.addresses()
	c.set(abi.SKBLen, end-data)
	c.set(abi.SKBData, data)
	c.set(abi.SKBDataEnd, end)
	c.set(abi.SKBDataMeta, bpfvm.InputAddress)
}

func (r *Run) protocol() uint16            { return r.swap16(uint16(r.field(abi.SKBProtocol))) }
func (r *Run) setProtocol(protocol uint16) { r.setField(abi.SKBProtocol, uint32(r.swap16(protocol))) }

func skbLoadBytes(c call, to []byte) (uint64, error) {
	from, ok := c.run.packet.span(uint32(c.Arg(1)), len(to))
	if !ok {
		return failZeroed(abi.EFAULT, to)
	}
	copy(to, from)
	return 0, nil
}

func skbLoadBytesRelative(c call, to []byte) (uint64, error) {
	const fromLinkHeader, fromNetworkHeader = 0, 1
	r, offset := c.run, uint32(c.Arg(1))
	var from []byte
	switch uint32(c.Arg(4)) {
	case fromLinkHeader:
		from, _ = r.packet.whole()
	case fromNetworkHeader:
		from = r.networkBytes()
	}
	if offset > maxOffset || int(offset) > len(from)-len(to) {
		return failZeroed(abi.EFAULT, to)
	}
	copy(to, from[offset:])
	return 0, nil
}

// networkBytes returns the packet from its network header on.
func (r *Run) networkBytes() []byte {
	p := &r.packet
	return p.frame[min(max(p.start+r.skb.network, p.lead), p.end):p.end]
}

// The flags of bpf_skb_store_bytes.
const storeRecomputeChecksum, storeInvalidateHash = 1, 2

func skbStoreBytes(c call, from []byte) (uint64, error) {
	r, flags := c.run, c.Arg(4)
	to, ok := r.packet.span(uint32(c.Arg(1)), len(from))
	switch {
	case flags&^(storeRecomputeChecksum|storeInvalidateHash) != 0:
		return errno(abi.EINVAL)
	case !ok:
		return errno(abi.EFAULT)
	case flags&storeInvalidateHash != 0:
		r.setField(abi.SKBHash, 0)
	}
	copy(to, from)
	return 0, nil
}

// skbPullData has nothing to move, as a packet is always in one piece.
func skbPullData(c call) (uint64, error) {
	if _, ok := c.run.packet.span(uint32(c.Arg(1)), 0); !ok {
		return errno(abi.ENOMEM)
	}
	return 0, nil
}

func skbChangeType(c call) (uint64, error) {
	r, kind := c.run, uint32(c.Arg(1))
	if kind > packetOtherHost || r.field(abi.SKBPktType) > packetOtherHost {
		return errno(abi.EINVAL)
	}
	r.setField(abi.SKBPktType, kind)
	return 0, nil
}

func skbSetTimestamp(c call) (uint64, error) {
	const realTime, lastClock = 0, 2
	r, time, clock := c.run, c.Arg(1), c.uint32(2)
	switch {
	case networkHeaderSize(r.protocol()) == 0:
		return errno(abi.EOPNOTSUPP)
	case clock > lastClock, clock != realTime && time == 0:
		return errno(abi.EINVAL)
	}
	r.putWords(r.context[abi.SKBTimestamp:], time)
	r.context[abi.SKBTimestampType] = byte(clock)
	return 0, nil
}

func skbSetCongested(c call) (uint64, error) {
	const congested = 3
	r := c.run
	header := r.networkBytes()
	switch size := networkHeaderSize(r.protocol()); {
	case size == 0 || len(header) < size:
		return 0, nil
	case size == ipv6Size && header[1]>>4&congested != 0:
		header[1] |= congested << 4
	case size == ipv6Size || header[1]&congested == 0:
		return 0, nil
	case header[1]&congested != congested:
		checksum := uint32(binary.BigEndian.Uint16(header[10:])) + 0xfffc + uint32(header[1]&congested)
		binary.BigEndian.PutUint16(header[10:], uint16(checksum+checksum>>16))
		header[1] |= congested
	}
	return 1, nil
}

func setHash(c call) (uint64, error) {
	c.run.setField(abi.SKBHash, uint32(c.Arg(1)))
	return 0, nil
}

func setHashInvalid(c call) (uint64, error) {
	c.run.setField(abi.SKBHash, 0)
	return 0, nil
}

func getHashRecalc(c call) (uint64, error) {
	r := c.run
	if r.field(abi.SKBHash) == 0 {
		r.setField(abi.SKBHash, flowHash(r.protocol(), r.networkBytes()))
	}
	return uint64(r.field(abi.SKBHash)), nil
}

// flowHash is, like Linux's, never 0, and the same for both directions of a flow.
// Linux keys its own with a secret, so no program can count on the value.
func flowHash(protocol uint16, header []byte) uint32 {
	const tcp, udp, sctp = 6, 17, 132
	var addresses, payload []byte
	var transport byte
	switch {
	case protocol == etherIPv4 && len(header) >= ipv4Size:
		addresses, transport = header[12:20], header[9]
		if isFragment := binary.BigEndian.Uint16(header[6:])&0x3fff != 0; !isFragment {
			payload = header[min(4*int(header[0]&0xf), len(header)):]
		}
	case protocol == etherIPv6 && len(header) >= ipv6Size:
		addresses, transport, payload = header[8:40], header[6], header[ipv6Size:]
	}
	half := len(addresses) / 2
	source, destination := crc32.ChecksumIEEE(addresses[:half]), crc32.ChecksumIEEE(addresses[half:])
	if len(payload) >= 4 && (transport == tcp || transport == udp || transport == sctp) {
		source, destination = crc32.Update(source, crc32.IEEETable, payload[:2]), crc32.Update(destination, crc32.IEEETable, payload[2:4])
	}
	return max(source+destination+uint32(protocol)<<8+uint32(transport), 1)
}
