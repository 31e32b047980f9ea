package kernel

import (
	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/errno"
)

// The offsets of the fields of struct xdp_md, and its size.
const (
	xdpData           = 0
	xdpDataEnd        = 4
	xdpDataMeta       = 8
	xdpIngressIfindex = 12
	xdpSize           = 24
)

// A packet has the room that Linux's test runs give it, in a page of 4,096 bytes.
const (
	xdpHeadroom = 216
	xdpMaxEnd   = 3520
	xdpMaxMeta  = 255
)

// xdpRoom is how far each end of a packet can still move outwards.
type xdpRoom struct{ head, tail int }

func (r *Run) beginXDP(data []byte) []byte {
	r.packet.begin(data)
	r.room = xdpRoom{xdpHeadroom, max(xdpMaxEnd-len(data), 0)}
	if len(r.Context) == xdpSize {
		*(*[xdpSize - xdpIngressIfindex]byte)(r.Context[xdpIngressIfindex:]) = [xdpSize - xdpIngressIfindex]byte(r.template[xdpIngressIfindex:])
	} else {
		copy(r.Context, r.template)
	}
	if meta := r.setup.Meta; len(meta) > 0 {
		r.packet.prepend(meta)
		r.room.head -= len(meta)
		data = r.packet.input()
	}
	r.publishXDP()
	return data
}

func (r *Run) publishXDP() {
	data, end := r.packet.addresses()
	context, order := (*[xdpSize]byte)(r.Context), r.Order
	put32(context[xdpData:], data, order)
	put32(context[xdpDataEnd:], end, order)
	put32(context[xdpDataMeta:], bpfvm.InputAddress, order)
}

func xdpAdjustHead(call *bpfvm.Call) (uint64, error) {
	r, delta := runOf(call), int(int32(call.Arg(1)))
	if delta < -r.room.head || delta > r.packet.len()-ethernetSize {
		return fail(errno.EINVAL)
	}
	r.packet.moveHead(delta)
	r.room.head += delta
	return r.moved(call)
}

func xdpAdjustMeta(call *bpfvm.Call) (uint64, error) {
	r, delta := runOf(call), int(int32(call.Arg(1)))
	switch size := r.packet.start - r.packet.lead; {
	case delta < -r.room.head || delta > size:
		return fail(errno.EINVAL)
	case delta%4 != 0 || size-delta > xdpMaxMeta:
		return fail(errno.EACCES)
	}
	r.packet.reserve(max(-delta, 0), 0)
	r.packet.lead += delta
	r.room.head += delta
	return r.moved(call)
}

func xdpAdjustTail(call *bpfvm.Call) (uint64, error) {
	r, delta := runOf(call), int(int32(call.Arg(1)))
	if delta > r.room.tail || delta < ethernetSize-r.packet.len() {
		return fail(errno.EINVAL)
	}
	r.packet.setLen(r.packet.len() + delta)
	r.room.tail -= delta
	return r.moved(call)
}

func xdpGetBuffLen(call *bpfvm.Call) (uint64, error) { return uint64(runOf(call).packet.len()), nil }

func xdpLoadBytes(call *bpfvm.Call) (uint64, error) {
	to, err := outBuffer(call, 2)
	if err != nil {
		return 0, err
	}
	from, e := xdpSpan(call, len(to))
	copy(to, from)
	return fail(e)
}

func xdpStoreBytes(call *bpfvm.Call) (uint64, error) {
	from, err := inBuffer(call, 2)
	if err != nil {
		return 0, err
	}
	to, e := xdpSpan(call, len(from))
	copy(to, from)
	return fail(e)
}

func xdpSpan(call *bpfvm.Call, size int) ([]byte, errno.Errno) {
	offset := uint32(call.Arg(1))
	if offset > 0xffff || size > 0xffff {
		return nil, errno.EFAULT
	}
	if span, ok := runOf(call).packet.span(offset, size); ok {
		return span, errno.OK
	}
	return nil, errno.EINVAL
}
