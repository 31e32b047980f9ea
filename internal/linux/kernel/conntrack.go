package kernel

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

var findsConnection = takes(ctx, in("tuple").with(orPacket), size0, inOut("opts"), size0.named("opts_size"))

var connectionHelpers = []subject{
	{Title: "Connection tracking", Note: "The connections are those of `Sockets` that have a remote address. They are in zone 0, and none is translated.", Helpers: []Helper{
		{Name: "bpf_xdp_ct_lookup", Params: findsConnection, Result: structOrNull("nf_conn"), Traits: Unverified, Func: connectionLookup},
		{Name: "bpf_skb_ct_lookup", Params: findsConnection, Result: structOrNull("nf_conn"), Traits: Unverified, Func: connectionLookup},
		{Name: "bpf_ct_release", Params: takes(pointerTo("ct", "nf_conn")), Traits: Unverified, Func: zero},
	}},
}

// The offsets in struct bpf_ct_opts, and its sizes before and since it had the zone's direction.
const (
	ctError, ctProtocol, ctDirection, ctZone, ctReserved = 4, 8, 9, 10, 13
	ctShortSize, ctSize                                  = 12, 16
)

func connectionLookup(c call, tuple, options []byte) (uint64, error) {
	address, e := c.run.connection(tuple, options)
	if e != abi.OK && len(options) >= ctError+4 {
		put32(options[ctError:], uint32(e.R0()), c.run.Order)
	}
	return address, cmp.Or(c.Charge(socketCost), c.chargeSearch())
}

func (r *Run) connection(tuple, options []byte) (uint64, abi.Errno) {
	if len(options) != ctSize && len(options) != ctShortSize {
		return 0, abi.EINVAL
	}
	namespace, protocol, inZone := int32(get32(options, r.Order)), uint32(options[ctProtocol]), binary.BigEndian.Uint16(options[ctZone:]) != 0
	switch {
	case len(options) == ctShortSize && inZone, len(options) == ctSize && slices.Max(options[ctReserved:]) != 0:
		return 0, abi.EINVAL
	case protocol != sockets.TCP && protocol != sockets.UDP:
		return 0, abi.EPROTO
	case namespace < -1:
		return 0, abi.EINVAL
	case len(tuple) != tuple4Size && len(tuple) != tuple6Size:
		return 0, abi.EAFNOSUPPORT
	case namespace >= 0:
		return 0, abi.ENONET
	case inZone:
		return 0, abi.ENOENT
	}
	from, to := endsOf(tuple)
	for i, s := range r.Sockets.Declared {
		local, remote := unmapped(s.Local), unmapped(s.Remote)
		if incoming := from == remote && to == local; s.Protocol == protocol && (incoming || from == local && to == remote) {
			// It began at the other end if something here listens for it.
			listener := r.Sockets.Find(protocol, netip.AddrPort{}, local, s.Interface)
			if options[ctDirection] = 0; incoming != (listener != nil) {
				options[ctDirection] = 1
			}
			return r.connectionOf(i, s), abi.OK
		}
	}
	return 0, abi.ENOENT
}

func unmapped(end netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(end.Addr().Unmap(), end.Port())
}

// connectionOf returns the address of the struct nf_conn of the declared socket at a position.
func (r *Run) connectionOf(position int, s *sockets.Socket) uint64 {
	const firstConnection = 1 << 16
	const seenReply, assured, confirmed, synSent, synReceived = 2, 4, 8, 2, 3
	address, status := madeUpAddress(firstConnection+position), seenReply|assured|confirmed
	switch s.State {
	case synSent:
		status = confirmed
	case synReceived, sockets.Requested:
		status = seenReply | confirmed
	}
	if r.memory.From(address) == nil {
		r.keepObject(address, "nf_conn", marshal.Optional{"status": status})
	}
	return address
}
