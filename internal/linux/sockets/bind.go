package sockets

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// Bind gives s an address, which is taken to be the machine's own. scope, unless 0, is the interface of one that needs it.
func (t *Table) Bind(s *Socket, local netip.AddrPort, scope uint32) abi.Errno {
	address := local.Addr()
	isIPv6 := address.Unmap().Is6()
	if s.State != Closed || s.Local.Port() != 0 || isIPv6 && address.IsMulticast() && s.Type == Stream || address.Is4In6() && s.IsIPv6Only() {
		return abi.EINVAL
	}
	if isIPv6 && (address.IsLinkLocalUnicast() || address.IsLinkLocalMulticast() || address.IsInterfaceLocalMulticast()) {
		if s.Interface = cmp.Or(scope, s.Interface); s.Interface == 0 {
			return abi.EINVAL
		}
	}
	if local.Port() != 0 && slices.ContainsFunc(t.Declared, func(other *Socket) bool { return other.keepsFrom(s, local) }) {
		return abi.EADDRINUSE
	}
	s.Local = local
	return abi.OK
}

// keepsFrom reports whether s holds a port that another wants.
func (s *Socket) keepsFrom(another *Socket, wanted netip.AddrPort) bool {
	switch {
	case s.Protocol != another.Protocol, s.Local.Port() != wanted.Port(), s.State == Requested,
		s.Interface != 0 && another.Interface != 0 && s.Interface != another.Interface,
		s.ReusesPort() && another.ReusesPort() && (s.UID == another.UID || s.State == TimeWait):
		return false
	}
	return covers(s.Local.Addr(), wanted.Addr()) || covers(wanted.Addr(), s.Local.Addr())
}

// covers reports whether a socket that is bound to a gets what is sent to b.
func covers(a, b netip.Addr) bool {
	a, b = a.Unmap(), b.Unmap()
	return a == b || isAny(a) && (a.Is6() || b.Is4())
}
