package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

// pointer returns the address of the socket that an argument stands for. A context stands for its own.
func (c call) pointer(arg int) uint64 {
	switch r, address := c.run, c.Arg(arg); {
	case address != bpfvm.ContextAddress || r.program.context == nil || r.program.Traces():
		return address
	case r.named("sk") != nil && (r.program.Type != ebpf.SockOps || r.number("sk") != 0): // Sockops hides one that is not full.
		return r.number("sk")
	default:
		return r.ownSocket
	}
}

// socketCost pays for copying a socket, or for laying out a view of it.
const socketCost = 512

// chargeSearch pays for going through the declared sockets.
func (c call) chargeSearch() error { return c.Charge(4 * uint64(len(c.run.Sockets.Declared))) }

// fullSocket is Sockets.Full, paid for.
func (c call) fullSocket(s *sockets.Socket) (*sockets.Socket, error) {
	if s == nil || s.IsFull() {
		return s, nil
	}
	return c.run.Sockets.Full(s), c.chargeSearch()
}

// plainPointer is pointer for a socket that is to be read as a struct bpf_sock, whatever it has been cast to.
func (c call) plainPointer(arg int) uint64 {
	address := c.pointer(arg)
	if isSocket(address) {
		return withView(address, sockView)
	}
	return address
}

// socket returns the one that an argument stands for, or nil for null.
func (c call) socket(arg int) (*sockets.Socket, error) {
	r, address := c.run, c.pointer(arg)
	if err := c.Charge(socketCost); err != nil || address == 0 {
		return nil, err
	}
	if isSocket(address) && r.socketAt(address) != nil {
		return r.socketAt(address), nil
	}
	if object := r.outside(address); object != nil {
		return r.builtSocket(address, object), nil
	}
	data, err := c.Readable(address, uint64(abi.Sock.Size))
	// The compiler is told that a socket is in no other memory of the program's.
	if slot := sandbox.NearestSlot(address); err != nil || slot != sandbox.ContextSlot && slot != sandbox.InputSlot {
		return nil, fmt.Errorf("%#x is not a socket", address)
	}
	return sockets.DescribedBy(abi.Sock, data, r.Order), nil
}

// builtSocket returns what can be told of a struct sock that the caller has given by its fields. The layout may lack any of them.
func (r *Run) builtSocket(address uint64, object []byte) *sockets.Socket {
	read := func(path string, otherwise uint64) uint64 {
		if n, _ := r.types.Number(object, "sock", path); n != 0 {
			return n
		}
		return otherwise
	}
	return &sockets.Socket{
		Cookie: read("__sk_common.skc_cookie", address), Family: uint32(read("__sk_common.skc_family", sockets.Inet)),
		State: uint32(read("__sk_common.skc_state", sockets.Established)), Protocol: uint32(read("sk_protocol", sockets.TCP)),
	}
}

var errNoSocket = errors.New("the socket is null")

// someSocket returns the one that the first argument stands for, which may not be null.
func (c call) someSocket() (*sockets.Socket, error) {
	s, err := c.socket(0)
	if s == nil && err == nil {
		err = errNoSocket
	}
	return s, err
}

// The sizes of the two forms of struct bpf_sock_tuple.
const tuple4Size, tuple6Size = 12, 36

// endsOf reads either form of struct bpf_sock_tuple.
func endsOf(tuple []byte) (from, to netip.AddrPort) {
	n := (len(tuple) - 4) / 2
	end := func(i int) netip.AddrPort {
		address, _ := netip.AddrFromSlice(tuple[i*n:][:n])
		return netip.AddrPortFrom(address, binary.BigEndian.Uint16(tuple[2*n+2*i:]))
	}
	return end(0), end(1)
}

// looksUpSocket returns a helper that finds one for a protocol. Unless it wants any, it gives a request's listener, and no socket in TIME_WAIT.
func looksUpSocket(protocol uint32, wantsAny bool) func(call, []byte) (uint64, error) {
	return func(c call, tuple []byte) (uint64, error) {
		r := c.run
		if len(tuple) != tuple4Size && len(tuple) != tuple6Size || c.Arg(4) != 0 || c.int32(3) >= 0 { // There is one namespace.
			return 0, nil
		}
		from, to := endsOf(tuple)
		var iface uint32
		if r.family.HasPacket() {
			iface = r.field(r.ifindexField())
		}
		s := r.Sockets.Find(protocol, from, to, iface)
		if !wantsAny {
			s = r.Sockets.Full(s)
		}
		if err := c.chargeSearch(); err != nil || s == nil {
			return 0, err
		}
		return r.addressFor(s.Cookie), nil
	}
}

func skRelease(c call) (uint64, error) {
	_, err := c.someSocket()
	return 0, err
}

// casts returns a helper that gives another view of its argument, if that is the kernel's struct with a name.
func casts(name string, view func(address uint64) uint64) func(call) (uint64, error) {
	return func(c call) (uint64, error) {
		s, err := c.socket(0)
		switch address := c.pointer(0); {
		case s == nil || !s.Is(name):
			return 0, err
		case isSocket(address):
			return view(address), nil
		default:
			return address, nil
		}
	}
}

func castsTo(name string) func(call) (uint64, error) {
	return casts(name, func(address uint64) uint64 { return viewOf(address, name) })
}

var (
	skFullsock = casts("sock", func(address uint64) uint64 { return withView(address, sockView) })
	tcpSock    = casts("tcp_sock", func(address uint64) uint64 { return withView(address, tcpSockView) })
)

func getListenerSock(c call) (uint64, error) {
	s, err := c.someSocket()
	if err != nil {
		return 0, err
	}
	switch full, err := c.fullSocket(s); {
	case err != nil || full == nil || full.State != sockets.Listening:
		return 0, err
	case full == s:
		return c.plainPointer(0), nil
	default:
		return c.run.addressFor(full.Cookie), nil
	}
}

func sockFromFile(c call) (uint64, error) {
	const typeBits, socketType = 0o170000, 0o140000
	r := c.run
	file := r.outside(c.Arg(0))
	inode, _ := r.types.Number(file, "file", "f_inode")
	if mode, _ := r.types.Number(r.outside(inode), "inode", "i_mode"); mode != 0 && mode&typeBits != socketType {
		return 0, nil
	}
	if _, _, ok := r.types.Locate("file", "private_data"); !ok {
		return 0, errNeedsKernelTypes
	}
	socket, _ := r.types.Number(file, "file", "private_data")
	return socket, nil
}

func getSocketCookie(c call) (uint64, error) {
	s, err := c.socket(0)
	if s == nil {
		return 0, err
	}
	return s.Cookie, nil
}

func getSocketUID(c call) (uint64, error) {
	const nobody = 65534
	s, err := c.socket(0)
	if err == nil {
		s, err = c.fullSocket(s)
	}
	if err != nil || s == nil {
		return nobody, err
	}
	return uint64(s.UID), nil
}

func skAssign(c call) (uint64, error) {
	r := c.run
	s, err := c.socket(1)
	switch {
	case err != nil:
		return 0, err
	case r.program.Type == ebpf.SkLookup:
		return errno(r.assignLookedUp(c.plainPointer(1), s, c.Arg(2)))
	case s == nil || c.Arg(2) != 0:
		return errno(abi.EINVAL)
	case r.family != abi.SKB || r.program.At(ebpf.AttachTCXEgress, ebpf.AttachNetkitPrimary, ebpf.AttachNetkitPeer) || !s.IsHashed():
		return errno(abi.EOPNOTSUPP)
	}
	r.setNumber("sk", c.plainPointer(1))
	r.state().chosen = Redirect{Helper: "bpf_sk_assign", Socket: s.Cookie}
	return 0, nil
}

func (r *Run) assignLookedUp(address uint64, s *sockets.Socket, flags uint64) abi.Errno {
	const replace, noReuseport = 1, 2
	state := r.state()
	switch {
	case flags&^(replace|noReuseport) != 0:
		return abi.EINVAL
	case s == nil:
	case s.Family == sockets.Unix, s.Protocol == sockets.TCP && s.State != sockets.Listening, s.Protocol == sockets.UDP && s.State != sockets.Closed:
		return abi.ESOCKTNOSUPPORT
	case uint64(s.Protocol) != r.number("protocol"):
		return abi.EPROTOTYPE
	case uint64(s.Family) != r.number("family") && (s.Family == sockets.Inet || s.IsIPv6Only()):
		return abi.EAFNOSUPPORT
	}
	if state.chosen.Helper != "" && flags&replace == 0 {
		return abi.EEXIST
	}
	if state.chosen = (Redirect{}); s != nil {
		state.chosen = Redirect{Helper: "bpf_sk_assign", Socket: s.Cookie, Flags: flags}
	}
	r.setNumber("sk", address)
	return abi.OK
}

// confirmSocket adds the socket that the program chose to the result, if its verdict lets the packet go there.
func (r *Run) confirmSocket(r0 uint64) {
	chosen := &r.transient.chosen
	if chosen.Helper == "" {
		return
	}
	if r.program.Type == ebpf.SkLookup {
		r.setNumber("sk", chosen.Socket) // where a test run leaves the cookie
	}
	if isTC := r.family == abi.SKB; !isTC && r0 == skPass || isTC && r0 != abi.TCRedirect && abi.Program(r.program.Type).Verdict(r0).Keep {
		r.Result.Redirects = append(r.Result.Redirects, *chosen)
	}
}
