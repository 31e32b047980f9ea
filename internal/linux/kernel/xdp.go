package kernel

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A packet has the room that Linux's test runs give it, in a page of 4,096 bytes.
const (
	xdpHeadroom = 216
	xdpMaxEnd   = 3520
	xdpMaxMeta  = sandbox.MaxMeta
)

// xdpMoves is how far the start and the end of a packet are from where they began.
type xdpMoves struct{ head, tail int }

// headroom returns how much more can go before the packet and its metadata.
func (r *Run) headroom() int { return xdpHeadroom + r.moves.head - (r.packet.start - r.packet.lead) }

// tailroom returns how much more can go after the packet.
func (r *Run) tailroom() int {
	original := r.packet.len() + r.moves.head - r.moves.tail
	return max(xdpMaxEnd-original, 0) - r.moves.tail
}

func (r *Run) beginXDP() []byte {
	copy(r.context, r.template)
	if len(r.setup.Meta) > 0 {
		r.prependMeta()
	}
	r.publishXDP()
	return r.packet.input()
}

// describeXDP is beginXDP for a direct run.
func (r *Run) describeXDP(length int) {
	context := r.xdp
	binary.LittleEndian.PutUint64(context[abi.XDPData:], bpfvm.InputAddress|uint64(bpfvm.InputAddress+length)<<32)
	*(*[abi.XDPSize - abi.XDPDataMeta]byte)(context[abi.XDPDataMeta:]) = r.xdpRest
}

func (r *Run) publishXDP() {
	data, end := r.packet.addresses()
	context, order := (*[abi.XDPSize]byte)(r.context), r.Order
	put32(context[abi.XDPData:], data, order)
	put32(context[abi.XDPDataEnd:], end, order)
	put32(context[abi.XDPDataMeta:], bpfvm.InputAddress, order)
}

func xdpAdjustHead(c call) (uint64, error) {
	r, delta := c.run, int(int32(c.Arg(1)))
	if delta < -r.headroom() || delta > r.packet.len()-ethernetSize {
		return errno(abi.EINVAL)
	}
	r.packet.moveHead(delta)
	r.moves.head += delta
	return r.moved(c, 0)
}

func xdpAdjustMeta(c call) (uint64, error) {
	r, delta := c.run, int(int32(c.Arg(1)))
	switch size := r.packet.start - r.packet.lead; {
	case delta < -r.headroom() || delta > size:
		return errno(abi.EINVAL)
	case delta%4 != 0 || size-delta > xdpMaxMeta:
		return errno(abi.EACCES)
	}
	r.packet.reserve(max(-delta, 0), 0)
	r.packet.lead += delta
	return r.moved(c, 0)
}

func xdpAdjustTail(c call) (uint64, error) {
	r, delta := c.run, int(int32(c.Arg(1)))
	if delta > r.tailroom() || delta < ethernetSize-r.packet.len() {
		return errno(abi.EINVAL)
	}
	r.packet.setLen(r.packet.len() + delta)
	r.moves.tail += delta
	return r.moved(c, max(delta, 0))
}

func xdpGetBuffLen(c call) (uint64, error) {
	if c.run.program.Traces() {
		data, err := tracedPacket(c, "xdp_buff")
		return uint64(len(data)), err
	}
	return uint64(c.run.packet.len()), nil
}

// xdpPullData has nothing to move, as a packet is always in one piece.
func xdpPullData(c call) (uint64, error) {
	if c.uint32(1) > int64(c.run.packet.len()) {
		return errno(abi.EINVAL)
	}
	return 0, nil
}

// noHint is what a device gives that knows nothing more about a packet.
func noHint(call) (uint64, error) { return errno(abi.EOPNOTSUPP) }

func xdpLoadBytes(c call, to []byte) (uint64, error) {
	from, e := xdpSpan(c, len(to))
	copy(to, from)
	return errno(e)
}

func xdpStoreBytes(c call, from []byte) (uint64, error) {
	to, e := xdpSpan(c, len(from))
	copy(to, from)
	return errno(e)
}

func xdpSpan(c call, size int) ([]byte, abi.Errno) {
	offset := uint32(c.Arg(1))
	if offset > maxOffset || size > maxOffset {
		return nil, abi.EFAULT
	}
	if span, ok := c.run.packet.span(offset, size); ok {
		return span, abi.OK
	}
	return nil, abi.EINVAL
}
