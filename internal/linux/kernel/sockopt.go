package kernel

import (
	"encoding/binary"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file has the helpers that change a socket. A change is recorded, and lasts for the run.

// changedSocket records a call that has succeeded.
func (c call) changedSocket(data []byte, args ...int64) (uint64, error) {
	clear(c.run.state().views)
	return c.record(data, args...)
}

func setsockopt(c call, value []byte) (uint64, error) {
	s, err := c.someSocket(0)
	if err != nil {
		return 0, err
	}
	if e := s.SetOption(int32(c.Arg(1)), int32(c.Arg(2)), value, c.run.Order); e != abi.OK {
		return errno(e)
	}
	return c.changedSocket(value, c.int32(1), c.int32(2))
}

func getsockopt(c call, value []byte) (uint64, error) {
	if level, name := c.int32(1), c.int32(2); c.run.program.Type == ebpf.SockOps && level == sockets.TCP && synFromTCP <= name && name <= synFromLink {
		return c.run.copySYN(value, name)
	}
	s, err := c.someSocket(0)
	if err != nil {
		return 0, err
	}
	return errno(s.GetOption(int32(c.Arg(1)), int32(c.Arg(2)), value, c.run.Order))
}

func sockOpsSetFlags(c call) (uint64, error) {
	s, err := c.someSocket(0)
	if err != nil || !s.IsFull() {
		return abi.EINVAL.R0(), err
	}
	flags := c.int32(1)
	s.SetCallbackFlags(int32(flags & sockets.CallbackFlags))
	c.run.setNumber("bpf_sock_ops_cb_flags", uint64(flags&sockets.CallbackFlags))
	_, err = c.changedSocket(nil, flags&sockets.CallbackFlags)
	return uint64(flags &^ sockets.CallbackFlags), err
}

func bind(c call, name []byte) (uint64, error) {
	const size4, size6 = 16, 24
	s, err := c.someSocket(0)
	if err != nil || len(name) < 2 {
		return abi.EINVAL.R0(), err
	}
	var address netip.Addr
	switch family := c.run.Order.Binary().Uint16(name); {
	case family != sockets.Inet && family != sockets.Inet6:
		return errno(abi.EAFNOSUPPORT)
	case family == sockets.Inet && len(name) >= size4:
		address = netip.AddrFrom4([4]byte(name[4:]))
	case family == sockets.Inet6 && len(name) >= size6:
		address = netip.AddrFrom16([16]byte(name[8:]))
	}
	if !address.IsValid() || s.State != sockets.Closed || s.Local.Port() != 0 {
		return errno(abi.EINVAL)
	}
	local := netip.AddrPortFrom(address, binary.BigEndian.Uint16(name[2:]))
	if other := c.run.Sockets.Find(s.Protocol, netip.AddrPort{}, local, s.Interface); other != nil && (!other.ReusesPort() || !s.ReusesPort()) {
		return errno(abi.EADDRINUSE)
	}
	s.Local = local
	return c.changedSocket(name)
}

func setUnixPath(c call, path []byte) (uint64, error) {
	const longest = 108
	if s, err := c.someSocket(0); err != nil || s.Family != sockets.Unix || len(path) == 0 || len(path) > longest {
		return abi.EINVAL.R0(), err
	}
	return c.record(path)
}

func sockDestroy(c call) (uint64, error) {
	s, err := c.someSocket(0)
	if err != nil || s.Protocol != sockets.TCP && s.Protocol != sockets.UDP {
		return abi.EOPNOTSUPP.R0(), err
	}
	return c.record(nil, int64(s.Cookie))
}
