package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Route is an entry of the routing table. The public type explains it.
type Route struct {
	Prefix                    netip.Prefix
	Gateway                   netip.Addr
	Interface                 uint32
	MTU                       uint16
	SourceMAC, DestinationMAC [6]byte
}

// The offsets of the fields of struct bpf_fib_lookup, and its size.
const (
	fibFamily      = 0
	fibLength      = 6 // the packet's going in, and the MTU coming out
	fibIfindex     = 8
	fibMetric      = 12
	fibDestination = 32
	fibVLAN        = 48
	fibSourceMAC   = 52
	fibNextHopMAC  = 58
	fibSize        = 64
)

// The flags and results of bpf_fib_lookup.
const (
	fibSkipNeighbour, fibFlags = 1 << 2, 1<<6 - 1

	fibSuccess, fibNotForwarded, fibNoNeighbour, fibFragmentationNeeded = 0, 4, 7, 8
)

func fibLookup(c call, query []byte) (uint64, error) {
	r, flags := c.run, uint32(c.Arg(3))
	if r.Routes == nil {
		return 0, errors.New("there is no routing table: supply routes, or replace this helper")
	}
	if len(query) < fibSize || flags&^fibFlags != 0 {
		return errno(abi.EINVAL)
	}
	var destination netip.Addr
	switch query[fibFamily] {
	case familyInet:
		destination = netip.AddrFrom4([4]byte(query[fibDestination:]))
	case familyInet6:
		destination = netip.AddrFrom16([16]byte(query[fibDestination:]))
	default:
		return errno(abi.EAFNOSUPPORT)
	}
	var best *Route
	for i := range r.Routes {
		if route := &r.Routes[i]; route.Prefix.Contains(destination) && (best == nil || route.Prefix.Bits() > best.Prefix.Bits()) {
			best = route
		}
	}
	return r.follow(best, query, flags), c.Charge(uint64(len(r.Routes)))
}

// follow writes a route into the query, as far as Linux would get.
func (r *Run) follow(route *Route, query []byte, flags uint32) uint64 {
	if route == nil {
		return fibNotForwarded
	}
	order := r.Order.Binary()
	length := int(order.Uint16(query[fibLength:]))
	if length == 0 && r.family == abi.SKB {
		length = len(r.networkBytes())
	}
	if route.MTU != 0 && length > int(route.MTU) {
		order.PutUint16(query[fibLength:], route.MTU)
		return fibFragmentationNeeded
	}
	order.PutUint32(query[fibIfindex:], route.Interface)
	order.PutUint32(query[fibMetric:], 0)
	if address := route.Gateway.As16(); route.Gateway.Is4() {
		query[fibFamily] = familyInet
		copy(query[fibDestination:], address[12:])
	} else if route.Gateway.IsValid() {
		query[fibFamily] = familyInet6
		copy(query[fibDestination:], address[:])
	}
	if flags&fibSkipNeighbour == 0 {
		if route.DestinationMAC == [6]byte{} {
			return fibNoNeighbour
		}
		copy(query[fibSourceMAC:], route.SourceMAC[:])
		copy(query[fibNextHopMAC:], route.DestinationMAC[:])
	}
	clear(query[fibVLAN:fibSourceMAC])
	return fibSuccess
}

// A Tunnel is the outer header of a packet. The public type explains it.
type Tunnel struct {
	ID            uint32
	Remote, Local netip.Addr
	TOS, TTL      uint8
	Label         uint32
}

// The offsets of the fields of struct bpf_tunnel_key, and its size.
const (
	tunnelID     = 0
	tunnelRemote = 4
	tunnelTOS    = 20
	tunnelTTL    = 21
	tunnelExt    = 22
	tunnelLabel  = 24
	tunnelLocal  = 28
	tunnelSize   = 44
)

// The flags of the tunnel helpers.
const (
	tunnelIPv6     = 1
	tunnelGetFlags = tunnelIPv6 | 1<<4
	tunnelSetFlags = 1<<5 - 1
)

// isTunnelKeySize reports whether struct bpf_tunnel_key has ever had this size.
func isTunnelKeySize(n int) bool {
	return n == tunnelSize || n == tunnelLocal || n == tunnelLabel || n == tunnelExt || n == tunnelRemote+4
}

func skbSetTunnelKey(c call, from []byte) (uint64, error) {
	r, flags := c.run, c.Arg(3)
	var key [tunnelSize]byte
	copy(key[:], from)
	label := get32(key[tunnelLabel:], r.Order)
	if flags&^tunnelSetFlags != 0 || !isTunnelKeySize(len(from)) || key[tunnelExt]|key[tunnelExt+1] != 0 || flags&tunnelIPv6 == 0 && label != 0 {
		return errno(abi.EINVAL)
	}
	address := func(field []byte) netip.Addr {
		if flags&tunnelIPv6 != 0 {
			return netip.AddrFrom16([16]byte(field))
		}
		var bytes [4]byte
		binary.BigEndian.PutUint32(bytes[:], get32(field, r.Order))
		return netip.AddrFrom4(bytes)
	}
	r.tunnel = Tunnel{
		ID: get32(key[tunnelID:], r.Order), Remote: address(key[tunnelRemote:]), Local: address(key[tunnelLocal:]),
		TOS: key[tunnelTOS], TTL: key[tunnelTTL], Label: label & 0xfffff,
	}
	r.Result.Tunnel, r.dirty = &r.tunnel, true
	return 0, nil
}

func skbGetTunnelKey(c call, to []byte) (uint64, error) {
	r, flags := c.run, c.Arg(3)
	t := r.Result.Tunnel
	switch {
	case t == nil || flags&^tunnelGetFlags != 0:
		return failZeroed(abi.EINVAL, to)
	case t.Remote.Is6() != (flags&tunnelIPv6 != 0):
		return failZeroed(abi.EPROTO, to)
	case !isTunnelKeySize(len(to)), t.Remote.Is6() && len(to) < tunnelExt:
		return failZeroed(abi.EINVAL, to)
	}
	var key [tunnelSize]byte
	address := func(field []byte, a netip.Addr) {
		if bytes := a.As16(); t.Remote.Is6() {
			copy(field, bytes[:])
		} else {
			put32(field, binary.BigEndian.Uint32(bytes[12:]), r.Order)
		}
	}
	put32(key[tunnelID:], t.ID, r.Order)
	remote, local := t.Remote, t.Local
	if t == &r.tunnel { // Linux reads even a header that is yet to be sent as its receiver would.
		remote, local = local, remote
	}
	address(key[tunnelRemote:], remote)
	address(key[tunnelLocal:], local)
	key[tunnelTOS], key[tunnelTTL] = t.TOS, t.TTL
	put32(key[tunnelLabel:], t.Label, r.Order)
	copy(to, key[:])
	return 0, nil
}
