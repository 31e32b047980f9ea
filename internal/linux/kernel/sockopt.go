package kernel

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// This file has the helpers that change a socket. A change is recorded, and lasts for the run.

// changedSocket records a call that has changed s, its first argument.
func (c call) changedSocket(s *sockets.Socket, data []byte, args ...int64) (uint64, error) {
	r := c.run
	clear(r.state().views)
	s.Changed = true
	for view, name := range sockets.KernelStructs {
		if address := viewOf(c.pointer(0), name); isSocket(address) && r.memory.From(address) != nil {
			if err := c.Charge(socketCost); err != nil {
				return 0, err
			}
			r.refreshView(s, address, view)
		}
	}
	return c.record(data, args...)
}

// refreshView has a view that is kept from run to run show what this run has changed.
func (r *Run) refreshView(s *sockets.Socket, address uint64, view int) {
	if s.Changed {
		data := slices.Clone(r.memory.From(address))
		r.describeAs(data, view, s.ChangeableInKernel)
		r.memory.Write(address, data)
	}
}

// setsOptions reports whether a program at a hook may get and set options, if its type ever may.
func setsOptions(h abi.Hook) bool {
	switch h.Type {
	case ebpf.LSM:
		return h.At(ebpf.AttachLSMCgroup)
	case ebpf.Tracing:
		return iterates(h) && (h.Target == "tcp" || h.Target == "")
	}
	return notGetsockopt(h)
}

// reportsTimestamp reports whether the run is one of those of sockops for which Linux has not locked the socket.
func (r *Run) reportsTimestamp() bool {
	return r.program.Type == ebpf.SockOps && r.number("op") > opWriteHeader
}

func setsockopt(c call, value []byte) (uint64, error) {
	r := c.run
	s, err := c.someSocket()
	if err != nil || r.reportsTimestamp() {
		return abi.EOPNOTSUPP.R0(), err
	}
	before := s.Adjustable()
	if e := s.SetOption(int32(c.Arg(1)), int32(c.Arg(2)), value, r.Order); e != abi.OK {
		return errno(e)
	}
	for name, n := range s.Adjustable() {
		if n != before[name] { // The caller's context may differ from its socket.
			r.setNumber(name, n)
		}
	}
	return c.changedSocket(s, value, c.int32(1), c.int32(2))
}

func getsockopt(c call, value []byte) (uint64, error) {
	r, level, name := c.run, c.int32(1), c.int32(2)
	s, err := c.someSocket()
	switch isSockOps := r.program.Type == ebpf.SockOps; {
	case err != nil || r.reportsTimestamp():
		return abi.EOPNOTSUPP.R0(), err
	case isSockOps && level == sockets.TCP && synFromTCP <= name && name <= synFromLink:
		return r.copySYN(value, name)
	case isSockOps && level == sockets.TCP && name == savedSYN && s.IsTCP():
		return r.copySavedSYN(value)
	}
	return errno(s.GetOption(int32(level), int32(name), value, r.Order))
}

func sockOpsSetFlags(c call) (uint64, error) {
	if c.run.reportsTimestamp() {
		return errno(abi.EOPNOTSUPP)
	}
	s, err := c.someSocket()
	if err != nil || !s.IsFull() {
		return abi.EINVAL.R0(), err
	}
	flags := c.int32(1)
	s.SetCallbackFlags(int32(flags & sockets.CallbackFlags))
	c.run.setNumber("bpf_sock_ops_cb_flags", uint64(flags&sockets.CallbackFlags))
	_, err = c.changedSocket(s, nil, flags&sockets.CallbackFlags)
	return uint64(flags &^ sockets.CallbackFlags), err
}

func bind(c call, name []byte) (uint64, error) {
	const size4, size6, scopeSize = 16, 24, 4
	s, err := c.someSocket()
	if err != nil || len(name) < 2 {
		return abi.EINVAL.R0(), err
	}
	var address netip.Addr
	var scope uint32
	switch family := c.run.Order.Binary().Uint16(name); {
	case family != sockets.Inet && family != sockets.Inet6:
		return errno(abi.EAFNOSUPPORT)
	case family == sockets.Inet && len(name) >= size4:
		address = netip.AddrFrom4([4]byte(name[4:]))
	case family == sockets.Inet6 && len(name) >= size6:
		if address = netip.AddrFrom16([16]byte(name[8:])); len(name) >= size6+scopeSize {
			scope = get32(name[size6:], c.run.Order)
		}
	default:
		return errno(abi.EINVAL)
	}
	if err := c.chargeSearch(); err != nil {
		return 0, err
	}
	if e := c.run.Sockets.Bind(s, netip.AddrPortFrom(address, binary.BigEndian.Uint16(name[2:])), scope); e != abi.OK {
		return errno(e)
	}
	return c.changedSocket(s, name)
}

func setUnixPath(c call, path []byte) (uint64, error) {
	const longest = 108
	if s, err := c.someSocket(); err != nil || s.Family != sockets.Unix || len(path) == 0 || len(path) > longest {
		return abi.EINVAL.R0(), err
	}
	return c.record(path)
}

func sockDestroy(c call) (uint64, error) {
	s, err := c.someSocket()
	if err != nil || s.Protocol != sockets.TCP && s.Protocol != sockets.UDP {
		return abi.EOPNOTSUPP.R0(), err
	}
	return c.record(nil, int64(s.Cookie))
}
