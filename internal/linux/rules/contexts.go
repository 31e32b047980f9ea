package rules

import (
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/proof"
)

// A field is a member of one of the structs that Linux presents to programs.
type field struct {
	name         string
	offset, size int
	unit         int // the size of one access: that of the field, or of an element
	rights       rights
	yields       *proof.Shape // if not a number
}

type rights uint8

const (
	narrow  rights = 1 << iota // a read may be smaller than the unit
	anySize                    // any aligned access inside the field will do
	wide                       // so will one of 8 bytes
	write
)

// A layout is the fields of a struct that some program may use.
type layout []field

func u32(name string, offset int, r rights) field { return field{name, offset, 4, 4, r, nil} }
func u64(name string, offset int, r rights) field { return field{name, offset, 8, 8, r, nil} }
func ip6(name string, offset int, r rights) field { return field{name, offset, 16, 4, r, nil} }

func pointer(name string, offset, size int, to proof.Shape) field {
	return field{name, offset, size, size, 0, &to}
}

// words lays out 32-bit fields one after another.
func words(offset int, r rights, names string) (fields layout) {
	for name := range strings.FieldsSeq(names) {
		fields, offset = append(fields, u32(name, offset, r)), offset+4
	}
	return fields
}

// A context is a struct, with what one type of program may do with it.
type context struct {
	name   string
	fields layout
	hidden []string
}

func structOf(name string, parts ...layout) context {
	return context{name: name, fields: slices.Concat(parts...)}
}

// without hides the fields named.
func (c context) without(names string) context {
	c.hidden = slices.Concat(c.hidden, strings.Fields(names))
	return c
}

// only hides all fields but those named.
func (c context) only(names string) context {
	for _, f := range c.fields {
		if !slices.Contains(strings.Fields(names), f.name) {
			c = c.without(f.name)
		}
	}
	return c
}

// writing makes the fields named writable.
func (c context) writing(names string) context {
	c.fields = slices.Clone(c.fields)
	for i, f := range c.fields {
		if slices.Contains(strings.Fields(names), f.name) {
			c.fields[i].rights |= write
		}
	}
	return c
}

// typeFor returns the context as the verifier's type. who names its users in refusals.
func (c context) typeFor(who string) *proof.Type {
	return &proof.Type{Name: "a struct " + c.name, Field: func(a proof.Access) (proof.Shape, *proof.Refusal) { return c.access(who, a) }}
}

func (c context) access(who string, a proof.Access) (proof.Shape, *proof.Refusal) {
	i := slices.IndexFunc(c.fields, func(f field) bool { return f.offset <= a.Offset && a.Offset < f.offset+f.size })
	if i < 0 {
		return proof.Shape{}, proof.Refuse("check that the parameter's type suits the program's section", "struct %s has no field at offset %d", c.name, a.Offset)
	}
	f := &c.fields[i]
	fits := a.Size == f.unit || f.rights&anySize != 0 || f.rights&wide != 0 && a.Size == 8 || f.rights&narrow != 0 && !a.Write && a.Size < f.unit
	switch {
	case slices.Contains(c.hidden, f.name):
		return proof.Shape{}, proof.Refuse(hiddenFix(f.name), "%s cannot use %s.%s", who, c.name, f.name)
	case a.Write && f.rights&write == 0:
		return proof.Shape{}, proof.Refuse("leave it, or change it through a helper", "%s cannot write %s.%s", who, c.name, f.name)
	case !fits || a.Offset%a.Size != 0 || a.Offset+a.Size > f.offset+f.size:
		return proof.Shape{}, proof.Refuse("use the whole field, through a volatile pointer if the compiler narrows or merges accesses",
			"%s.%s must be accessed %d bytes at a time, not %d at offset %d", c.name, f.name, f.unit, a.Size, a.Offset-f.offset)
	case f.yields != nil:
		return *f.yields, nil
	}
	return proof.AnyNumber(), nil
}

func hiddenFix(name string) string {
	if name == "data" || name == "data_end" {
		return "read the packet with bpf_skb_load_bytes"
	}
	return "do without it, or move the code to a type of program that has it"
}

var (
	packet    = proof.Shape{Kind: proof.Packet}
	packetEnd = proof.Shape{Kind: proof.PacketEnd}
	metadata  = proof.Shape{Kind: proof.Metadata}
)

func objectOf(t *proof.Type) proof.Shape { return proof.Shape{Kind: proof.Object, Type: t} }

func orNull(s proof.Shape) proof.Shape {
	s.MaybeNull = true
	return s
}

// addresses lays out the addresses and ports of a connection, as several contexts do.
func addresses(offset int, r rights) layout {
	return layout{
		u32("family", offset, r), u32("remote_ip4", offset+4, 0), u32("local_ip4", offset+8, 0),
		ip6("remote_ip6", offset+12, 0), ip6("local_ip6", offset+28, 0), u32("remote_port", offset+44, r), u32("local_port", offset+48, r),
	}
}

const addressFields = " family remote_ip4 local_ip4 remote_ip6 local_ip6 remote_port local_port"

var sock = structOf("bpf_sock", layout{
	u32("bound_dev_if", 0, 0), u32("family", 4, narrow), u32("type", 8, narrow), u32("protocol", 12, narrow), u32("mark", 16, 0),
	u32("priority", 20, 0), u32("src_ip4", 24, narrow), ip6("src_ip6", 28, narrow), u32("src_port", 44, narrow), u32("dst_port", 48, narrow),
	u32("dst_ip4", 52, narrow), ip6("dst_ip6", 56, narrow), u32("state", 72, narrow), u32("rx_queue_mapping", 76, narrow),
})

// The sockets that helpers and contexts give.
var (
	fullSocket   = socketType("a socket", sock, "programs")
	commonSocket = socketType("a socket that may not be a full one", sock.without("type protocol mark priority"), "code that has not called bpf_sk_fullsock")
	tcpSocket    = socketType("a TCP socket", structOf("bpf_tcp_sock",
		words(0, 0, `snd_cwnd srtt_us rtt_min snd_ssthresh rcv_nxt snd_nxt snd_una mss_cache ecn_flags rate_delivered rate_interval_us
			packets_out retrans_out total_retrans segs_in data_segs_in segs_out data_segs_out lost_out sacked_out`),
		layout{u64("bytes_received", 80, 0), u64("bytes_acked", 88, 0)}, words(96, 0, "dsack_dups delivered delivered_ce icsk_retransmits")), "programs")
	xdpSocket = structOf("bpf_xdp_sock", words(0, 0, "queue_id")).typeFor("programs")
)

func socketType(name string, c context, who string) *proof.Type {
	t := c.typeFor(who)
	t.Name, t.ReleasedBy = name, "bpf_sk_release"
	return t
}

var (
	skBuff = structOf("__sk_buff",
		words(0, narrow, "len pkt_type mark queue_mapping protocol vlan_present vlan_tci vlan_proto priority ingress_ifindex ifindex tc_index"),
		words(68, narrow, "hash tc_classid"), addresses(88, narrow), words(160, narrow, "wire_len gso_segs"),
		layout{
			{"cb", 48, 20, 4, anySize, nil}, pointer("data", 76, 4, packet), pointer("data_end", 80, 4, packetEnd), u32("napi_id", 84, narrow),
			pointer("data_meta", 140, 4, metadata),
			pointer("flow_keys", 144, 8, proof.Shape{Kind: proof.Memory, Type: &proof.Type{Name: "a struct bpf_flow_keys", Size: 56}}),
			u64("tstamp", 152, 0), pointer("sk", 168, 8, orNull(objectOf(commonSocket))), u32("gso_size", 176, narrow),
			{"tstamp_type", 180, 1, 1, 0, nil}, u64("hwtstamp", 184, 0),
		})
	plainSkBuff = skBuff.without("tc_classid data_meta flow_keys wire_len tstamp_type")

	xdpMD = structOf("xdp_md", words(12, 0, "ingress_ifindex rx_queue_index egress_ifindex"),
		layout{pointer("data", 0, 4, packet), pointer("data_end", 4, 4, packetEnd), pointer("data_meta", 8, 4, metadata)})

	sockAddr = structOf("bpf_sock_addr", words(28, 0, "family type protocol"), layout{
		u32("user_family", 0, 0), u32("user_ip4", 4, narrow|write), ip6("user_ip6", 8, narrow|wide|write), u32("user_port", 24, narrow|write),
		u32("msg_src_ip4", 40, narrow|write), ip6("msg_src_ip6", 44, narrow|wide|write), pointer("sk", 64, 8, objectOf(fullSocket)),
	})

	sockOps = structOf("bpf_sock_ops", layout{u32("op", 0, 0), u32("reply", 4, write), {"args", 8, 12, 4, 0, nil}}, addresses(20, 0),
		words(72, 0, `is_fullsock snd_cwnd srtt_us bpf_sock_ops_cb_flags state rtt_min snd_ssthresh rcv_nxt snd_nxt snd_una mss_cache ecn_flags
			rate_delivered rate_interval_us packets_out retrans_out total_retrans segs_in data_segs_in segs_out data_segs_out lost_out sacked_out`),
		layout{
			u32("sk_txhash", 164, write), u64("bytes_received", 168, 0), u64("bytes_acked", 176, 0), pointer("sk", 184, 8, orNull(objectOf(fullSocket))),
			pointer("skb_data", 192, 8, packet), pointer("skb_data_end", 200, 8, packetEnd), u32("skb_len", 208, 0), u32("skb_tcp_flags", 212, narrow),
			u64("skb_hwtstamp", 216, 0),
		})

	skMsg = structOf("sk_msg_md", addresses(16, 0), layout{
		pointer("data", 0, 8, packet), pointer("data_end", 8, 8, packetEnd), u32("size", 68, 0), pointer("sk", 72, 8, objectOf(fullSocket)),
	})

	skReuseport = structOf("sk_reuseport_md", layout{
		pointer("data", 0, 8, packet), pointer("data_end", 8, 8, packetEnd), u32("len", 16, narrow), u32("eth_protocol", 20, 0),
		u32("ip_protocol", 24, narrow), u32("bind_inany", 28, narrow), u32("hash", 32, 0),
		pointer("sk", 40, 8, objectOf(fullSocket)), pointer("migrating_sk", 48, 8, orNull(objectOf(commonSocket))),
	})

	skLookup = structOf("bpf_sk_lookup", words(8, narrow, "family protocol remote_ip4"), words(60, narrow, "local_port ingress_ifindex"), layout{
		pointer("sk", 0, 8, orNull(objectOf(fullSocket))), ip6("remote_ip6", 20, narrow), u32("remote_port", 36, narrow),
		u32("local_ip4", 40, narrow), ip6("local_ip6", 44, narrow),
	})

	cgroupDevice = structOf("bpf_cgroup_dev_ctx", layout{u32("access_type", 0, narrow)}, words(4, 0, "major minor"))
	sysctl       = structOf("bpf_sysctl", layout{u32("write", 0, narrow), u32("file_pos", 4, narrow|write)})
	sockopt      = structOf("bpf_sockopt", words(24, 0, "level optname optlen retval"), layout{
		pointer("sk", 0, 8, objectOf(fullSocket)), pointer("optval", 8, 8, packet), pointer("optval_end", 16, 8, packetEnd),
	})

	// A tracepoint's first 8 bytes are the kernel's own. How many follow is checked when the program is attached.
	tracepoint    = structOf("trace_event_raw", layout{{"common", 0, 8, 8, 0, nil}, {"fields", 8, 8184, 8, anySize, nil}}).without("common")
	rawTracepoint = structOf("bpf_raw_tracepoint_args", layout{{"args", 0, 12 * 8, 8, anySize, nil}})
	syscall       = structOf("args", layout{{"bytes", 0, 1<<16 - 1, 8, anySize | write, nil}})
)

func registers(size int) context {
	return structOf("pt_regs", layout{{"registers", 0, size, 8, anySize, nil}})
}

func perfEvent(size int) context {
	return structOf("bpf_perf_event_data", layout{{"regs", 0, size, 8, 0, nil}, u64("sample_period", size, narrow), u64("addr", size+8, narrow)})
}
