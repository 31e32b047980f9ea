// Package sockets holds the sockets that a test declares: how look-ups find them,
// what programs read in them, and their options. None of them sends or receives.
package sockets

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
)

// Families, types and protocols.
const (
	Unix  = 1
	Inet  = 2
	Inet6 = 10

	Stream   = 1
	Datagram = 2

	TCP = 6
	UDP = 17
)

// The states that helpers tell apart.
const (
	Established = 1
	TimeWait    = 6
	Closed      = 7
	Listening   = 10
	Requested   = 12 // a SYN has come, and Linux keeps only a request
)

var states = map[string]uint32{
	"established": Established, "syn_sent": 2, "syn_recv": 3, "fin_wait1": 4, "fin_wait2": 5, "time_wait": TimeWait, "close": Closed,
	"close_wait": 8, "last_ack": 9, "listen": Listening, "closing": 11, "new_syn_recv": Requested,
}

var protocols = map[string]Socket{
	"tcp":   {Type: Stream, Protocol: TCP},
	"mptcp": {Type: Stream, Protocol: TCP, Multipath: true},
	"udp":   {Type: Datagram, Protocol: UDP},
	"unix":  {Type: Stream, Family: Unix},
}

// A Declaration is a socket as a test gives it. The public type explains it.
type Declaration struct {
	Cookie                         uint64
	Protocol, State                string
	Local, Remote                  netip.AddrPort
	Interface, Mark, Priority, UID uint32
	ReusePort                      bool
	Fields                         map[string]any
}

// A Socket is one as programs find it.
type Socket struct {
	Cookie                         uint64
	Family, Type, Protocol, State  uint32
	Local, Remote                  netip.AddrPort // an address that is not valid is any
	Interface, Mark, Priority, UID uint32
	Multipath                      bool
	Changed                        bool // by the run whose copy it is
	// Fields has more of its state, by the names of the kernel's structs.
	Fields map[string]any

	options    map[option]int32 // those that have been set
	congestion string
}

func (d *Declaration) socket() (*Socket, error) {
	s, ok := protocols[cmp.Or(d.Protocol, "tcp")]
	if !ok {
		return nil, unknown("protocol", d.Protocol, protocols)
	}
	s.Cookie, s.Local, s.Remote, s.Fields = d.Cookie, d.Local, d.Remote, d.Fields
	s.Interface, s.Mark, s.Priority, s.UID = d.Interface, d.Mark, d.Priority, d.UID
	local, remote := d.Local.Addr(), d.Remote.Addr()
	switch {
	case local.IsValid() && remote.IsValid() && local.Is6() != remote.Is6():
		return nil, errors.New("one of its addresses is IPv4, and the other IPv6")
	case s.Family == Unix:
	case local.Is6() || remote.Is6():
		s.Family = Inet6
	default:
		s.Family = Inet
	}
	switch s.State, ok = states[d.State]; {
	case ok:
	case d.State != "":
		return nil, unknown("state", d.State, states)
	case remote.IsValid(), s.Family == Unix:
		s.State = Established
	case s.Protocol == TCP && d.Local.Port() != 0:
		s.State = Listening
	default:
		s.State = Closed
	}
	if d.ReusePort {
		s.options = map[option]int32{reusePort: 1}
	}
	return &s, nil
}

func unknown[V any](what, name string, known map[string]V) error {
	names := slices.Sorted(maps.Keys(known))
	return fmt.Errorf("there is no %s %q%s: choose from %v", what, name, usertext.Suggest(name, slices.Values(names)), names)
}

// Clone returns a copy whose options can be changed.
func (s *Socket) Clone() *Socket {
	own := *s
	own.options = maps.Clone(s.options)
	return &own
}

// IsFull reports whether Linux has all of a socket for it, rather than the little that it keeps before and after a connection.
func (s *Socket) IsFull() bool { return s.State != TimeWait && s.State != Requested }

// IsTCP reports whether it is a full TCP socket.
func (s *Socket) IsTCP() bool { return s.IsFull() && s.Protocol == TCP }

// IsHashed reports whether look-ups can find it.
func (s *Socket) IsHashed() bool {
	return s.Protocol == UDP && s.Local.Port() != 0 || s.Protocol == TCP && s.State != Closed
}

// IsIPv6Only reports whether it is bound to an address that IPv4 cannot reach.
func (s *Socket) IsIPv6Only() bool {
	return s.Local.Addr().Unmap().Is6() && !s.Local.Addr().IsUnspecified()
}

// ReusesPort reports whether it has SO_REUSEPORT.
func (s *Socket) ReusesPort() bool { return s.options[reusePort] != 0 }

// IsInGroup reports whether it is one of those among which a port's packets are shared out.
func (s *Socket) IsInGroup() bool {
	return s.ReusesPort() && (s.Protocol != TCP || s.State == Listening)
}

// SharesGroup reports whether two such sockets of one family and protocol are in the same group.
func (s *Socket) SharesGroup(other *Socket) bool {
	a, b := s.Local.Addr(), other.Local.Addr()
	return (a == b || isAny(a) && isAny(b)) && s.Local.Port() == other.Local.Port() && s.Interface == other.Interface && s.UID == other.UID
}

func isAny(a netip.Addr) bool { return !a.IsValid() || a.IsUnspecified() }

// FitsInMap reports whether a socket map may hold it.
func (s *Socket) FitsInMap() bool {
	if s.Protocol == UDP {
		return s.IsHashed()
	}
	return s.State == Established && (s.Protocol == TCP || s.Family == Unix) || s.State == Listening && s.Protocol == TCP
}

// TakesRedirects reports whether data can be redirected to it.
func (s *Socket) TakesRedirects() bool {
	return s.Protocol == TCP && s.State != Listening || s.State == Established
}
