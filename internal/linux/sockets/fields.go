package sockets

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/isa"
)

// This file goes between a socket and the structs that show it. Those agree on most names of fields.

func ip4(a netip.Addr) []byte {
	if a = a.Unmap(); a.Is4() {
		return a.AsSlice()
	}
	return make([]byte, 4)
}

// localIP4 returns what that field holds. Linux marks it in a socket that is bound to an IPv6 address.
func (s *Socket) localIP4() []byte {
	if s.IsIPv6Only() && s.Protocol != 0 {
		return []byte{127, 0, 0, 6}
	}
	return ip4(s.Local.Addr())
}

// ip6 returns what its IPv6 field holds. TCP fills that in for an IPv4 connection too.
func (s *Socket) ip6(a netip.Addr) []byte {
	if a.Is6() || a.Is4() && s.Protocol == TCP && s.Remote.IsValid() {
		bytes := a.As16()
		return bytes[:]
	}
	return make([]byte, 16)
}

func bigEndian(port uint16) []byte { return binary.BigEndian.AppendUint16(nil, port) }

// portIn returns the part of a field that holds a port in network order.
func portIn(of *abi.Struct, f *abi.Field, field []byte) []byte {
	if f.Name == "remote_port" && of.Name != "bpf_sk_lookup" {
		return field[2:]
	}
	return field[:2]
}

// number returns the member of s that a field is, or nil. Those of a packet's context are the packet's own.
func (s *Socket) number(of *abi.Struct, name string) *uint32 {
	switch {
	case name == "family":
		return &s.Family
	case of.Name == "__sk_buff":
		return nil
	}
	switch name {
	case "type":
		return &s.Type
	case "protocol", "ip_protocol":
		return &s.Protocol
	case "state":
		return &s.State
	case "bound_dev_if":
		return &s.Interface
	case "mark":
		return &s.Mark
	case "priority":
		return &s.Priority
	}
	return nil
}

// Describe fills in those fields of a struct that are about s, and are still zero.
func (s *Socket) Describe(of *abi.Struct, data []byte, order isa.ByteOrder) {
	for i := range of.Fields {
		f := &of.Fields[i]
		if f.Offset+f.Size > len(data) || slices.Max(data[f.Offset:][:f.Size]) != 0 {
			continue
		}
		switch field := data[f.Offset:][:f.Size]; f.Name {
		case "local_ip4", "src_ip4":
			copy(field, s.localIP4())
		case "remote_ip4", "dst_ip4":
			copy(field, ip4(s.Remote.Addr()))
		case "local_ip6", "src_ip6":
			copy(field, s.ip6(s.Local.Addr()))
		case "remote_ip6", "dst_ip6":
			copy(field, s.ip6(s.Remote.Addr()))
		case "remote_port", "dst_port":
			copy(portIn(of, f, field), bigEndian(s.Remote.Port()))
		default:
			sandbox.Encode(field, s.valueOf(of, f.Name), order)
		}
	}
}

// initialWindow is a new connection's, in segments.
const initialWindow = 10

func (s *Socket) valueOf(of *abi.Struct, name string) uint64 {
	if member := s.number(of, name); member != nil {
		return uint64(*member)
	}
	if flags, isSet := s.options[callbackFlags]; isSet && name == "bpf_sock_ops_cb_flags" {
		return uint64(flags)
	}
	if given, err := marshal.Word(s.Fields[name]); err == nil && of.Name != "__sk_buff" {
		return given
	}
	switch {
	case name == "local_port", name == "src_port":
		return uint64(s.Local.Port())
	case name == "rx_queue_mapping":
		return None
	case name == "is_fullsock" && s.IsFull(), name == "bind_inany" && isAny(s.Local.Addr()):
		return 1
	case name == "user_family":
		return uint64(s.Family)
	case name == "snd_cwnd" && s.IsTCP():
		return initialWindow
	}
	return 0
}

// DescribedBy returns the socket that a struct tells of. Its cookie follows from its addresses, and is above the small numbers that tests choose.
func DescribedBy(of *abi.Struct, data []byte, order isa.ByteOrder) *Socket {
	s := &Socket{State: Closed}
	if of.Name == "bpf_sock_ops" || of.Name == "sk_msg_md" {
		s.Type, s.Protocol, s.State = Stream, TCP, Established
	}
	var v4, v6 [2]netip.Addr
	var local, remote uint16
	for i := range of.Fields {
		f := &of.Fields[i]
		if f.Offset+f.Size > len(data) || slices.Max(data[f.Offset:][:f.Size]) == 0 {
			continue
		}
		field := data[f.Offset:][:f.Size]
		switch address, _ := netip.AddrFromSlice(field); f.Name {
		case "local_ip4", "src_ip4":
			v4[0] = address
		case "remote_ip4", "dst_ip4":
			v4[1] = address
		case "local_ip6", "src_ip6":
			v6[0] = address
		case "remote_ip6", "dst_ip6":
			v6[1] = address
		case "local_port", "src_port":
			local = uint16(sandbox.Decode(field, order))
		case "remote_port", "dst_port":
			remote = binary.BigEndian.Uint16(portIn(of, f, field))
		default:
			s.note(of, f.Name, field, order)
		}
	}
	if s.Family == Inet6 {
		v4 = v6
	}
	s.Local, s.Remote = netip.AddrPortFrom(v4[0], local), netip.AddrPortFrom(v4[1], remote)
	s.Cookie = 1<<31 | uint64(crc32.ChecksumIEEE(fmt.Append(nil, s.Local, s.Remote)))
	return s
}

func (s *Socket) note(of *abi.Struct, name string, field []byte, order isa.ByteOrder) {
	switch member := s.number(of, name); {
	case member != nil:
		*member = uint32(sandbox.Decode(field, order))
	case name == "bpf_sock_ops_cb_flags":
		s.store(callbackFlags, int32(sandbox.Decode(field, order)))
	case abi.TCPSock.Field(name) != nil:
		if s.Fields == nil {
			s.Fields = map[string]any{}
		}
		s.Fields[name] = sandbox.Decode(field, order)
	}
}

// KernelStructs are those that a socket can be in the kernel. Each starts with one that comes later.
var KernelStructs = []string{
	"mptcp_sock", "tcp6_sock", "tcp_sock", "udp6_sock", "udp_sock", "unix_sock", "inet_connection_sock", "inet_sock", "sock",
	"tcp_timewait_sock", "tcp_request_sock", "inet_request_sock", "request_sock", "sock_common",
}

// InKernel returns the fields of s that one of KernelStructs has, and whether s is such a struct.
func (s *Socket) InKernel(name string) (fields marshal.Optional, ok bool) {
	local, remote := s.Local.Addr(), s.Remote.Addr()
	common := marshal.Optional{
		"skc_family": s.Family, "skc_state": s.State, "skc_bound_dev_if": s.Interface, "skc_cookie": marshal.Optional{"counter": s.Cookie},
		"skc_rcv_saddr": s.localIP4(), "skc_daddr": ip4(remote), "skc_v6_rcv_saddr": s.ip6(local), "skc_v6_daddr": s.ip6(remote),
		"skc_num": s.Local.Port(), "skc_dport": bigEndian(s.Remote.Port()),
	}
	fields = marshal.Optional{
		"__sk_common": common, "__req_common": common, "sk_type": s.Type, "sk_protocol": s.Protocol, "sk_mark": s.Mark, "sk_priority": s.Priority,
		"sk_uid": marshal.Optional{"val": s.UID}, "inet_saddr": s.localIP4(), "inet_sport": bigEndian(s.Local.Port()), "snd_cwnd": initialWindow,
	}
	maps.Copy(fields, common)
	maps.Copy(fields, s.Fields)
	return fields, s.Is(name)
}

// ChangeableInKernel is InKernel for just the fields that helpers change.
func (s *Socket) ChangeableInKernel(name string) (marshal.Optional, bool) {
	fields, ok := s.InKernel(name)
	maps.DeleteFunc(fields, func(field string, _ any) bool { return !slices.Contains(changeable, field) })
	return fields, ok
}

var changeable = []string{
	"skc_bound_dev_if", "skc_rcv_saddr", "skc_v6_rcv_saddr", "skc_num", "inet_saddr", "inet_sport", "sk_mark", "sk_priority", "snd_cwnd", "snd_ssthresh",
}

// Is reports whether s is, or starts with, one of KernelStructs.
func (s *Socket) Is(name string) bool {
	switch isInet := s.IsFull() && s.Family != Unix; name {
	case "sock_common":
		return true
	case "sock":
		return s.IsFull()
	case "inet_sock":
		return isInet
	case "tcp_sock", "inet_connection_sock":
		return s.IsTCP()
	case "tcp6_sock":
		return s.IsTCP() && s.Family == Inet6
	case "mptcp_sock":
		return s.IsTCP() && s.Multipath
	case "udp_sock":
		return isInet && s.Protocol == UDP
	case "udp6_sock":
		return isInet && s.Protocol == UDP && s.Family == Inet6
	case "unix_sock":
		return s.Family == Unix
	case "tcp_timewait_sock":
		return s.State == TimeWait
	case "tcp_request_sock", "inet_request_sock", "request_sock":
		return s.State == Requested
	}
	return false
}
