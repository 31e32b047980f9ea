package kernel

import (
	"encoding/binary"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file completes the context that a caller supplies, with what the rest of the setup says.

// loopback is the interface on which Linux's test runs take place.
const loopback = 1

// setPacketContext pads the caller's context, and fills in what every packet has alike.
func (r *Run) setPacketContext() {
	r.loadContext(r.setup.Context)
	ifindex := r.ifindexField()
	if r.field(ifindex) == 0 {
		r.setField(ifindex, loopback)
	}
	if r.family == abi.XDP {
		r.setField(abi.XDPDataMeta, bpfvm.InputAddress)
	} else {
		r.dropDerivedFields()
		r.describeSocket()
	}
	r.template = append(r.template[:0], r.context...)
}

func (r *Run) ifindexField() int {
	if r.family == abi.SKB {
		return abi.SKBIfindex
	}
	return abi.XDPIngressIfindex
}

// dropDerivedFields lets the context that one run left start another. Like a test run's, it then says nothing of the earlier packet.
func (r *Run) dropDerivedFields() {
	if r.field(abi.SKBDataMeta) != bpfvm.InputAddress {
		return
	}
	for _, offset := range []int{abi.SKBPktType, abi.SKBProtocol, abi.SKBHash} {
		r.setField(offset, 0)
	}
	clear(r.context[abi.SKBFamily:abi.SKBDataMeta])
}

// loadContext makes the context a copy of supplied, padded to the type's size.
func (r *Run) loadContext(supplied []byte) {
	size := len(supplied)
	if known := r.program.context; known != nil {
		size = max(size, known.Size)
	}
	if r.program.Type == ebpf.FlowDissector && r.setup.Data != nil {
		size = max(size, abi.SKBSize+abi.FlowKeysSize)
	}
	if size == 0 {
		size = blankContextSize
	}
	r.context = resize(r.context, size)
	clear(r.context[copy(r.context, supplied):])
	r.runner.SetContextData(r.context)
	r.Result.Context = r.context
}

// blankContextSize is how many zeros stand for any other context that the caller leaves out.
const blankContextSize = 2048

// named returns the bytes of the context's field with a name, or nil.
func (r *Run) named(name string) []byte {
	if known := r.program.context; known != nil {
		if f := known.Field(name); f != nil {
			return r.context[f.Offset:][:f.Size]
		}
	}
	return nil
}

func (r *Run) number(name string) uint64 { return sandbox.Decode(r.named(name), r.Order) }

func (r *Run) setNumber(name string, n uint64) { sandbox.Encode(r.named(name), n, r.Order) }

// fillIn is setNumber for a field that the caller has left zero.
func (r *Run) fillIn(name string, n uint64) {
	if r.number(name) == 0 {
		r.setNumber(name, n)
	}
}

// describeSocket points the context to the run's socket, unless the caller has it point to something else.
func (r *Run) describeSocket() {
	p := r.program
	if p.context == nil || p.Traces() || p.Type == ebpf.SkLookup {
		return
	}
	if given := r.number("sk"); given == 0 || isSocket(given) {
		r.setNumber("sk", r.ownSocket)
	}
	i, isDeclared := r.Sockets.Position(r.setup.Socket)
	if isDeclared {
		r.Sockets.Declared[i].Describe(p.context, r.context, r.Order)
	}
	switch {
	case p.Type == ebpf.SkSKB && isDeclared:
		r.fillIn("protocol", uint64(r.swap16(etherTypeOf(r.Sockets.Declared[i]))))
	case p.Type != ebpf.SockOps || r.ownSocket == 0:
	case r.number("state") != sockets.Requested && r.number("state") != sockets.TimeWait:
		r.fillIn("is_fullsock", 1)
	case r.number("sk") == r.ownSocket:
		r.setNumber("sk", 0)
	}
}

// etherTypeOf returns that of the packets that a socket gets.
func etherTypeOf(s *sockets.Socket) uint16 {
	switch {
	case s.Family == sockets.Unix:
		return 0
	case s.Family == sockets.Inet, s.Local.Addr().Is4In6():
		return etherIPv4
	}
	return etherIPv6
}

// beginContext readies a program that is given a context, and returns its input.
func (r *Run) beginContext(supplied []byte) []byte {
	if len(supplied) == 0 {
		supplied = r.setup.Context
	}
	r.loadContext(supplied)
	r.packet, r.skb = packet{buffer: r.packet.buffer}, skb{}
	r.describeSocket()
	switch p := r.program; {
	case p.At(ebpf.AttachTraceIter) && len(r.context) >= 8 && slices.Max(r.context[:8]) == 0:
		r.putWords(r.context, madeUpAddress(iteratorMeta))
	case p.Type == ebpf.CGroupSysctl && r.setup.Sysctl != nil && r.setup.Sysctl.Written != "":
		r.fillIn("write", 1)
	}
	if r.setup.Data == nil {
		return r.freshWindow()
	}
	r.beginData()
	return r.packet.input()
}

// beginData makes the packet a copy of the setup's Data.
func (r *Run) beginData() {
	p, kind := &r.packet, abi.Program(r.program.Type)
	p.frame, p.end, p.hidesLead = append([]byte{}, r.setup.Data...), len(r.setup.Data), true
	protocol, network := uint16(0), min(ethernetSize, p.end)
	if p.end >= ethernetSize {
		protocol = binary.BigEndian.Uint16(p.frame[12:])
	}
	switch {
	case kind.Has(abi.AtNetworkHeader):
		p.start = network
	case kind.Has(abi.AtTransportHeader):
		transport, size := transportIn(protocol, p.frame[network:])
		p.start, r.skb.network = network+size, -size
		r.fillIn("eth_protocol", uint64(r.swap16(protocol)))
		r.fillIn("ip_protocol", uint64(transport))
		r.fillIn("hash", uint64(flowHash(protocol, p.frame[network:])))
	case kind.Type == ebpf.SkSKB:
		r.skb.network = -tcpSize // The headers that have been taken off do not keep it from being cut short.
	case kind.Type == ebpf.CGroupSockopt:
		r.fillIn("optlen", uint64(p.len()))
		if r.program.At(ebpf.AttachCGroupSetsockopt) {
			p.setLen(max(p.len(), leastOption))
		}
	case kind.Type == ebpf.FlowDissector:
		const networkOffset, transportOffset, etherType = 0, 2, 10
		keys, order := r.context[abi.SKBSize:], r.Order.Binary()
		order.PutUint16(keys[networkOffset:], ethernetSize)
		order.PutUint16(keys[transportOffset:], ethernetSize)
		binary.BigEndian.PutUint16(keys[etherType:], protocol)
		r.setNumber("flow_keys", bpfvm.ContextAddress+abi.SKBSize)
	}
	switch r.shown = (span{end: p.len()}); kind.Type {
	case ebpf.CGroupSockopt:
		r.shown.end = min(p.len(), mostOption)
	case ebpf.SockOps:
		if r.shown.end = len(tcpHeader(p.data())); r.shown.end > 0 {
			r.fillIn("skb_tcp_flags", uint64(p.data()[tcpFlags]))
		}
		if r.number("op") == opHeaderLength { // The header is yet to be written.
			r.shown.end = 0
		}
	}
	r.publishData()
}

// A program that filters setsockopt has room to lengthen a short value. None is shown more of one than a page.
const leastOption, mostOption = 16, 4096

// transportIn returns the protocol that an IP packet carries, and the size of its header.
func transportIn(protocol uint16, packet []byte) (transport byte, size int) {
	switch {
	case protocol == etherIPv4 && len(packet) >= ipv4Size:
		return packet[9], min(4*int(packet[0]&0xf), len(packet))
	case protocol == etherIPv6 && len(packet) >= ipv6Size:
		return packet[6], ipv6Size
	}
	return 0, 0
}

// A span is the part of the packet that a program is shown.
type span struct {
	start, end int
	cuts       []int // where each piece of a message after the first starts, in order
}

// publishData has the context say where the part of the packet is that the program is shown, and how long the whole is.
func (r *Run) publishData() {
	if r.program.context == nil {
		return
	}
	for _, f := range r.program.context.Fields {
		switch {
		case f.Points == abi.ToPacket:
			r.setNumber(f.Name, bpfvm.InputAddress+uint64(r.shown.start))
		case f.Points == abi.ToPacketEnd:
			r.setNumber(f.Name, bpfvm.InputAddress+uint64(r.shown.end))
		case f.Name == "len", f.Name == "size", f.Name == "skb_len":
			r.setNumber(f.Name, uint64(r.packet.len()))
		}
	}
}

// chooseSocket works out the address of the run's own socket.
func (r *Run) chooseSocket() error {
	switch cookie := r.setup.Socket; cookie {
	case 0:
		r.ownSocket = socketAddress(0)
	case sockets.None:
		r.ownSocket = 0
	default:
		index, err := r.declared(cookie)
		r.ownSocket = socketAddress(index)
		return err
	}
	return nil
}
