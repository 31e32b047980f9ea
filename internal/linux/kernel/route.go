package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// A Route is an entry of a routing table. The public type explains it.
type Route struct {
	Prefix                    netip.Prefix
	Gateway                   netip.Addr
	Interface                 uint32
	MTU                       uint16
	SourceMAC, DestinationMAC [6]byte

	Source               netip.Addr
	Table, Metric, Realm uint32
	Type                 string
}

// The offsets of the fields of struct bpf_fib_lookup, and its size.
const (
	fibFamily      = 0
	fibLength      = 6 // the packet's going in, and the MTU coming out
	fibIfindex     = 8
	fibMetric      = 12
	fibSource      = 16
	fibDestination = 32
	fibVLAN        = 48 // going in, it is the table
	fibSourceMAC   = 52
	fibNextHopMAC  = 58
	fibSize        = 64
)

// The flags and results of bpf_fib_lookup.
const (
	fibDirect, fibOutput, fibSkipNeighbour, fibTable, fibFindSource, fibFlags = 1, 1 << 1, 1 << 2, 1 << 3, 1 << 4, 1<<6 - 1

	fibSuccess, fibNotForwarded, fibNoNeighbour, fibFragmentationNeeded = 0, 4, 7, 8
)

// routeTypes has the result for each type of route.
var routeTypes = map[string]uint64{"": fibSuccess, "unicast": fibSuccess, "blackhole": 1, "unreachable": 2, "prohibit": 3, "local": fibNotForwarded}

// metric is the one that Linux stores.
func (r *Route) metric() uint32 {
	if r.Metric == 0 && r.Prefix.Addr().Is6() {
		return 1024
	}
	return r.Metric
}

// Check refuses a route that Linux could not have.
func (r *Route) Check() error {
	if _, ok := routeTypes[r.Type]; !ok {
		return fmt.Errorf("the route to %v has the type %q: choose from unicast, local, blackhole, unreachable and prohibit", r.Prefix, r.Type)
	}
	if r.Source.IsValid() && r.Source.Is4() != r.Prefix.Addr().Is4() {
		return fmt.Errorf("the route to %v has a source of another family", r.Prefix)
	}
	return nil
}

const mainTable = 254

// routeTo returns the best route in a table, or nil. Unless through is 0, IPv4 insists on that interface, and IPv6 prefers it among equals.
func (s *System) routeTo(destination netip.Addr, table, through uint32) (best *Route) {
	for i := range s.Routes {
		route := &s.Routes[i]
		if !route.Prefix.Contains(destination) || cmp.Or(route.Table, mainTable) != cmp.Or(table, mainTable) ||
			destination.Is4() && through != 0 && route.Interface != through && route.hasInterface() {
			continue
		}
		order := -1
		if best != nil {
			order = cmp.Or(cmp.Compare(best.Prefix.Bits(), route.Prefix.Bits()), cmp.Compare(route.metric(), best.metric()))
		}
		if order < 0 || order == 0 && destination.Is6() && route.Interface == through && best.Interface != through {
			best = route
		}
	}
	return best
}

// hasInterface reports whether it leads somewhere, rather than refusing.
func (r *Route) hasInterface() bool {
	return routeTypes[r.Type] == fibSuccess || routeTypes[r.Type] == fibNotForwarded
}

const loopbackMTU, ethernetMTU = 1 << 16, 1500

// mtuOf returns that of an interface, or 0 if there is no such interface.
func (s *System) mtuOf(index uint32) uint32 {
	switch mtu, declared := s.MTUs[index]; {
	case declared:
		return cmp.Or(mtu, ethernetMTU)
	case index == loopback:
		return loopbackMTU
	case s.MTUs == nil && int32(index) > 0:
		return ethernetMTU
	}
	return 0
}

func fibLookup(c call, query []byte) (uint64, error) {
	r, flags := c.run, uint32(c.Arg(3))
	if len(query) < fibSize || flags&^fibFlags != 0 {
		return errno(abi.EINVAL)
	}
	size := map[byte]int{sockets.Inet: 4, sockets.Inet6: 16}[query[fibFamily]]
	source, _ := netip.AddrFromSlice(query[fibSource:][:size])
	destination, ok := netip.AddrFromSlice(query[fibDestination:][:size])
	switch {
	case !ok:
		return errno(abi.EAFNOSUPPORT)
	case isScoped(source) || isScoped(destination):
		return fibNotForwarded, nil
	case r.mtuOf(get32(query[fibIfindex:], r.Order)) == 0:
		return errno(abi.ENODEV)
	case r.Routes == nil:
		return 0, errors.New("there is no routing table: supply routes, or replace this helper")
	}
	var table uint32
	if flags&(fibDirect|fibTable) == fibDirect|fibTable {
		table = get32(query[fibVLAN:], r.Order)
		clear(query[fibVLAN:fibSourceMAC])
	}
	var through uint32
	if flags&fibOutput != 0 || destination.Is6() {
		through = get32(query[fibIfindex:], r.Order)
	}
	return r.follow(r.routeTo(destination, table, through), query, flags), c.Charge(uint64(len(r.Routes)))
}

// isScoped reports whether an address is one of IPv6's that mean nothing without an interface.
func isScoped(a netip.Addr) bool {
	return a.Is6() && !a.Is4In6() && (a.IsMulticast() || a.IsLinkLocalUnicast() || a.IsLoopback())
}

// ownAddresses are those of a route that names none. Both are kept for documentation.
var ownAddresses = map[byte]netip.Addr{sockets.Inet: netip.MustParseAddr("192.0.2.1"), sockets.Inet6: netip.MustParseAddr("2001:db8::1")}

// follow writes a route into the query, as far as Linux would get.
func (r *Run) follow(route *Route, query []byte, flags uint32) uint64 {
	if route == nil {
		return fibNotForwarded
	} else if refusal := routeTypes[route.Type]; refusal != fibSuccess {
		return refusal
	}
	order := r.Order.Binary()
	length, isLimited := int(order.Uint16(query[fibLength:])), route.MTU != 0 || r.MTUs != nil
	// Given no length, Linux tries the packet itself, on the interface, after all the rest.
	triesPacket := length == 0 && r.family == abi.SKB
	mtu := int(cmp.Or(r.mtuOf(route.Interface), ethernetMTU))
	if route.MTU != 0 && (!triesPacket || r.MTUs == nil) {
		mtu = int(route.MTU)
	} else if !triesPacket && query[fibFamily] == sockets.Inet {
		mtu = min(mtu, math.MaxUint16)
	}
	if isLimited && length > mtu {
		order.PutUint16(query[fibLength:], uint16(mtu))
		return fibFragmentationNeeded
	}
	order.PutUint32(query[fibIfindex:], route.Interface)
	order.PutUint32(query[fibMetric:], route.metric())
	if flags&fibFindSource != 0 {
		copy(query[fibSource:], cmp.Or(route.Source, ownAddresses[query[fibFamily]]).AsSlice())
	}
	if copy(query[fibDestination:], route.Gateway.AsSlice()); route.Gateway.Is6() {
		query[fibFamily] = sockets.Inet6
	} else if route.Gateway.Is4() {
		query[fibFamily] = sockets.Inet
	}
	if flags&fibSkipNeighbour == 0 {
		if route.DestinationMAC == [6]byte{} {
			return fibNoNeighbour
		}
		copy(query[fibSourceMAC:], route.SourceMAC[:])
		copy(query[fibNextHopMAC:], route.DestinationMAC[:])
	}
	clear(query[fibVLAN:fibSourceMAC])
	order.PutUint16(query[fibLength:], uint16(mtu))
	if triesPacket && isLimited && r.packet.len() > mtu+ethernetSize+vlanSize && !r.isGSO() {
		return fibFragmentationNeeded
	}
	return fibSuccess
}

func checkMTU(c call, length []byte) (uint64, error) {
	const checkSegments = 1
	const fits, tooLong, segmentsTooLong = 0, 1, 2
	r, flags, given := c.run, c.Arg(4), int32(get32(length, c.run.Order))
	if flags != 0 && (r.family != abi.SKB || flags != checkSegments || c.int32(3) != 0 || given != 0) {
		return errno(abi.EINVAL)
	}
	mtu := r.mtuOf(cmp.Or(uint32(c.Arg(1)), r.field(r.ifindexField())))
	if mtu == 0 {
		return errno(abi.ENODEV)
	}
	size := int32(r.packet.len())
	if put32(length, mtu, r.Order); given != 0 {
		size = given + ethernetSize
	}
	switch {
	case size+int32(c.Arg(3)) <= int32(mtu)+ethernetSize:
		return fits, nil
	case !r.isGSO():
		return tooLong, nil
	}
	transport, headers := transportIn(r.protocol(), r.networkBytes())
	if transport == sockets.UDP {
		headers += udpSize
	} else {
		headers += len(tcpHeader(r.networkBytes()[headers:]))
	}
	if flags != 0 && uint64(r.field(abi.SKBGSOSize))+uint64(headers) > uint64(mtu) {
		return segmentsTooLong, nil
	}
	return fits, nil
}

func getRouteRealm(c call) (uint64, error) {
	r := c.run
	if header := r.networkBytes(); r.protocol() == etherIPv4 && len(header) >= ipv4Size {
		if route := r.routeTo(netip.AddrFrom4([4]byte(header[16:])), mainTable, 0); route != nil {
			return uint64(route.Realm), c.Charge(uint64(len(r.Routes)))
		}
	}
	return 0, c.Charge(uint64(len(r.Routes)))
}
