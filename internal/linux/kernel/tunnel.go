package kernel

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/sockets"
)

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
	tunnelIPv6      = 1
	tunnelWithFlags = 1 << 4
	tunnelGetFlags  = tunnelIPv6 | tunnelWithFlags

	tunnelNoChecksum, tunnelDontFragment, tunnelSequenced, tunnelNoKey = 1 << 1, 1 << 2, 1 << 3, 1 << 4
	tunnelSetFlags                                                     = 1<<5 - 1
)

// tunnelBits returns the flags that Linux keeps for the packet's tunnel.
func (r *Run) tunnelBits() (bits uint16) {
	const checksum, key, sequenced, dontFragment, geneve, noCache, anyOptions = 0x1, 0x4, 0x8, 0x100, 0x800, 0x2000, 0xd800
	state := &r.transient
	if r.Result.Tunnel != &r.tunnel {
		return key | geneve*uint16(min(len(r.setup.TunnelOptions), 1))
	}
	for bit, isSet := range map[uint16]bool{
		noCache: true, checksum: r.tunnelFlags&tunnelNoChecksum == 0, key: r.tunnelFlags&tunnelNoKey == 0,
		sequenced: r.tunnelFlags&tunnelSequenced != 0, dontFragment: r.tunnelFlags&tunnelDontFragment != 0, anyOptions: state.tunnelOptions != nil,
	} {
		if isSet {
			bits |= bit
		}
	}
	return bits
}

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
	r.Result.Tunnel, r.tunnelFlags, r.transient.tunnelOptions, r.dirty = &r.tunnel, flags, nil, true
	return 0, nil
}

// confirmTunnel records the flags of the header that the packet leaves with. Data paths set some
// for every packet, so they are not transient state, which takes longer to clear.
func (r *Run) confirmTunnel() {
	if r.tunnelFlags&^tunnelIPv6 != 0 {
		r.addEffect("bpf_skb_set_tunnel_key", nil, int64(r.tunnelFlags))
	}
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
	if t.Remote.Is6() {
		put32(key[tunnelLabel:], t.Label, r.Order)
	}
	if flags&tunnelWithFlags != 0 {
		binary.BigEndian.PutUint16(key[tunnelExt:], r.tunnelBits())
	}
	copy(to, key[:])
	return 0, nil
}

func skbSetTunnelOptions(c call, options []byte) (uint64, error) {
	const longest = 255
	switch r := c.run; {
	case r.Result.Tunnel != &r.tunnel || len(options)%4 != 0:
		return errno(abi.EINVAL)
	case len(options) > longest:
		return errno(abi.ENOMEM)
	}
	r0, err := c.record(options)
	if err == nil {
		c.run.transient.tunnelOptions = c.run.Result.Effects[len(c.run.Result.Effects)-1].Data
	}
	return r0, err
}

func skbGetTunnelOptions(c call, to []byte) (uint64, error) {
	r := c.run
	options := r.setup.TunnelOptions
	if r.Result.Tunnel == &r.tunnel {
		options = r.transient.tunnelOptions
	}
	switch clear(to); {
	case r.Result.Tunnel == nil || len(options) == 0:
		return errno(abi.ENOENT)
	case len(to) < len(options):
		return errno(abi.ENOMEM)
	}
	return uint64(copy(to, options)), nil
}

// A Transform is an IPsec state that the packet has come through. The public type explains it.
type Transform struct {
	RequestID, SPI uint32
	Remote         netip.Addr
}

func skbGetXfrmState(c call, to []byte) (uint64, error) {
	const spi, family, remote, size = 4, 8, 12, 28
	r := c.run
	if c.uint32(1) >= int64(len(r.setup.Transforms)) || c.Arg(4) != 0 || len(to) != size {
		return failZeroed(abi.EINVAL, to)
	}
	t, order := r.setup.Transforms[c.uint32(1)], r.Order.Binary()
	clear(to)
	order.PutUint32(to, t.RequestID)
	binary.BigEndian.PutUint32(to[spi:], t.SPI)
	if order.PutUint16(to[family:], sockets.Inet); t.Remote.Is6() {
		order.PutUint16(to[family:], sockets.Inet6)
	}
	copy(to[remote:], t.Remote.AsSlice())
	return 0, nil
}

func lwtPushEncap(c call, header []byte) (uint64, error) {
	const inIP, longest, ipv4Checksum = 2, 256, 10
	r := c.run
	if kind := c.uint32(1); kind < inIP && r.program.Type == ebpf.LWTIn {
		return 0, errors.New("segment routing is not modelled")
	} else if kind != inIP || len(header) < ipv4Size || len(header) > longest {
		return errno(abi.EINVAL)
	}
	protocol := map[byte]uint16{4: etherIPv4, 6: etherIPv6}[header[0]>>4]
	transport, size := transportIn(protocol, header)
	if protocol == 0 || len(header) < networkHeaderSize(protocol) || protocol == etherIPv4 && len(header) < 4*int(header[0]&0xf) ||
		transport == sockets.UDP && len(header) < size+udpSize {
		return errno(abi.EINVAL)
	}
	r.scratch = append(r.scratch[:0], header...) // which may be in the packet
	if e := r.splice(0, len(header)); e != abi.OK {
		return errno(e)
	}
	outer := r.packet.data()
	if copy(outer, r.scratch); protocol == etherIPv4 && outer[ipv4Checksum]|outer[ipv4Checksum+1] == 0 {
		r.Order.Binary().PutUint16(outer[ipv4Checksum:], ^fold(sum(outer[:size], 0, r.Order)))
	}
	if r.skb.network, r.skb.encapsulated = 0, true; transport == sockets.UDP {
		r.skb.transport = size
	}
	r.setProtocol(protocol)
	r.setField(abi.SKBHash, 0)
	return r.moved(c, r.packet.len())
}
