package abi

// The offsets of the fields that the runtime fills in, and the sizes of their structs.
const (
	XDPData           = 0
	XDPDataEnd        = 4
	XDPDataMeta       = 8
	XDPIngressIfindex = 12
	XDPSize           = 24

	SKBLen           = 0
	SKBPktType       = 4
	SKBQueueMapping  = 12
	SKBProtocol      = 16
	SKBVLANPresent   = 20
	SKBVLANTCI       = 24
	SKBVLANProto     = 28
	SKBIfindex       = 40
	SKBTCIndex       = 44
	SKBHash          = 68
	SKBTCClassID     = 72
	SKBData          = 76
	SKBDataEnd       = 80
	SKBFamily        = 88
	SKBRemoteIP4     = SKBFamily + remoteIP4
	SKBLocalIP4      = SKBFamily + localIP4
	SKBRemoteIP6     = SKBFamily + remoteIP6
	SKBLocalIP6      = SKBFamily + localIP6
	SKBDataMeta      = 140
	SKBWireLen       = 160
	SKBTimestamp     = 152
	SKBSocket        = 168
	SKBGSOSegs       = 164
	SKBGSOSize       = 176
	SKBTimestampType = 180
	SKBSize          = 192
)

// FlowKeysSize is the size of struct bpf_flow_keys, which is plain memory.
const FlowKeysSize = 56

// Several contexts have these fields of a connection, at these distances from its family.
const (
	remoteIP4, localIP4, remoteIP6, localIP6 = 4, 8, 12, 28

	addressFields = " family remote_ip4 local_ip4 remote_ip6 local_ip6 remote_port local_port"
)

func addresses(at int, r Rights) layout {
	return layout{
		u32("family", at, r), u32("remote_ip4", at+remoteIP4, 0), u32("local_ip4", at+localIP4, 0),
		ip6("remote_ip6", at+remoteIP6, 0), ip6("local_ip6", at+localIP6, 0), u32("remote_port", at+44, r), u32("local_port", at+48, r),
	}
}

// The sockets that helpers, maps and contexts give.
var (
	Sock = structOf("bpf_sock", 80, words(4, Narrow, "family type protocol"), words(44, Narrow, "src_port dst_port dst_ip4"), layout{
		u32("bound_dev_if", 0, 0), u32("mark", 16, 0), u32("priority", 20, 0), u32("src_ip4", 24, Narrow), ip6("src_ip6", 28, Narrow),
		ip6("dst_ip6", 56, Narrow), u32("state", 72, Narrow), u32("rx_queue_mapping", 76, Narrow),
	})
	SockCommon = Sock.without("type protocol mark priority")
	TCPSock    = structOf("bpf_tcp_sock", 112, words(0, 0, "snd_cwnd srtt_us"+tcpFields),
		layout{u64("bytes_received", 80, 0), u64("bytes_acked", 88, 0)}, words(96, 0, "dsack_dups delivered delivered_ce icsk_retransmits"))
	XDPSock = structOf("bpf_xdp_sock", 4, words(0, 0, "queue_id"))
)

const tcpFields = ` rtt_min snd_ssthresh rcv_nxt snd_nxt snd_una mss_cache ecn_flags rate_delivered rate_interval_us
	packets_out retrans_out total_retrans segs_in data_segs_in segs_out data_segs_out lost_out sacked_out`

var (
	xdpMD = structOf("xdp_md", XDPSize, words(XDPIngressIfindex, 0, "ingress_ifindex rx_queue_index egress_ifindex"), layout{
		pointer("data", XDPData, 4, ToPacket), pointer("data_end", XDPDataEnd, 4, ToPacketEnd), pointer("data_meta", XDPDataMeta, 4, ToMetadata),
	})

	skBuff = structOf("__sk_buff", SKBSize, addresses(SKBFamily, Narrow), layout{
		u32("len", SKBLen, Narrow), u32("pkt_type", SKBPktType, Narrow), u32("mark", 8, Narrow), u32("queue_mapping", SKBQueueMapping, Narrow),
		u32("protocol", SKBProtocol, Narrow), u32("vlan_present", SKBVLANPresent, Narrow), u32("vlan_tci", SKBVLANTCI, Narrow),
		u32("vlan_proto", SKBVLANProto, Narrow), u32("priority", 32, Narrow), u32("ingress_ifindex", 36, Narrow), u32("ifindex", SKBIfindex, Narrow),
		u32("tc_index", SKBTCIndex, Narrow), array("cb", 48, 20, 4, AnyWidth), u32("hash", SKBHash, Narrow), u32("tc_classid", SKBTCClassID, Narrow),
		pointer("data", SKBData, 4, ToPacket), pointer("data_end", SKBDataEnd, 4, ToPacketEnd), u32("napi_id", 84, Narrow),
		pointer("data_meta", SKBDataMeta, 4, ToMetadata), pointer("flow_keys", 144, 8, ToFlowKeys), u64("tstamp", SKBTimestamp, 0),
		u32("wire_len", SKBWireLen, Narrow), u32("gso_segs", SKBGSOSegs, Narrow), pointer("sk", SKBSocket, 8, ToCommonSocket).orNull(),
		u32("gso_size", SKBGSOSize, Narrow), array("tstamp_type", SKBTimestampType, 1, 1, 0), u64("hwtstamp", 184, 0),
	})
	plainSkBuff = skBuff.without("tc_classid data_meta flow_keys wire_len tstamp_type")

	sockAddr = structOf("bpf_sock_addr", 72, words(28, 0, "family type protocol"), layout{
		u32("user_family", 0, 0), u32("user_ip4", 4, Narrow|Writable), ip6("user_ip6", 8, Narrow|Wide|Writable), u32("user_port", 24, Narrow|Writable),
		u32("msg_src_ip4", 40, Narrow|Writable), ip6("msg_src_ip6", 44, Narrow|Wide|Writable), pointer("sk", 64, 8, ToSocket),
	})

	sockOps = structOf("bpf_sock_ops", 224, addresses(20, 0), words(72, 0, "is_fullsock snd_cwnd srtt_us bpf_sock_ops_cb_flags state"+tcpFields), layout{
		u32("op", 0, 0), u32("reply", 4, Writable), array("args", 8, 12, 4, 0), u32("sk_txhash", 164, Writable),
		u64("bytes_received", 168, 0), u64("bytes_acked", 176, 0), pointer("sk", 184, 8, ToSocket).orNull(),
		pointer("skb_data", 192, 8, ToPacket), pointer("skb_data_end", 200, 8, ToPacketEnd), u32("skb_len", 208, 0),
		u32("skb_tcp_flags", 212, Narrow), u64("skb_hwtstamp", 216, 0),
	})

	skMsg = structOf("sk_msg_md", 80, addresses(16, 0), layout{
		pointer("data", 0, 8, ToPacket), pointer("data_end", 8, 8, ToPacketEnd), u32("size", 68, 0), pointer("sk", 72, 8, ToSocket),
	})

	skReuseport = structOf("sk_reuseport_md", 56, layout{
		pointer("data", 0, 8, ToPacket), pointer("data_end", 8, 8, ToPacketEnd), u32("len", 16, Narrow), u32("eth_protocol", 20, 0),
		u32("ip_protocol", 24, Narrow), u32("bind_inany", 28, Narrow), u32("hash", 32, 0),
		pointer("sk", 40, 8, ToSocket), pointer("migrating_sk", 48, 8, ToCommonSocket).orNull(),
	})

	skLookup = structOf("bpf_sk_lookup", 72, words(8, Narrow, "family protocol remote_ip4"), words(60, Narrow, "local_port ingress_ifindex"), layout{
		pointer("sk", 0, 8, ToSocket).orNull(), ip6("remote_ip6", 20, Narrow), u32("remote_port", 36, Narrow),
		u32("local_ip4", 40, Narrow), ip6("local_ip6", 44, Narrow),
	})

	cgroupDevice = structOf("bpf_cgroup_dev_ctx", 12, layout{u32("access_type", 0, Narrow)}, words(4, 0, "major minor"))
	sysctl       = structOf("bpf_sysctl", 8, layout{u32("write", 0, Narrow), u32("file_pos", 4, Narrow|Writable)})
	sockopt      = structOf("bpf_sockopt", 40, words(24, 0, "level optname optlen retval"), layout{
		pointer("sk", 0, 8, ToSocket), pointer("optval", 8, 8, ToPacket), pointer("optval_end", 16, 8, ToPacketEnd),
	})

	// A tracepoint's first 8 bytes are the kernel's own. How many follow is checked when the program is attached.
	tracepoint    = &Struct{Name: "trace_event_raw", nickname: true, Fields: layout{u64("common", 0, Hidden), array("fields", 8, 8184, 8, AnyWidth)}}
	rawTracepoint = structOf("bpf_raw_tracepoint_args", 0, layout{array("args", 0, 12*8, 8, AnyWidth)})
	syscallArgs   = &Struct{Name: "args", nickname: true, Fields: layout{array("bytes", 0, 1<<16-1, 8, AnyWidth|Writable)}}
)

// maxRegisters is the size of the largest struct pt_regs of the common architectures.
const maxRegisters = 352

// Registers returns the context of a kprobe on a machine whose registers take size bytes.
func Registers(size int) *Struct {
	return structOf("pt_regs", size, layout{array("registers", 0, size, 8, AnyWidth)})
}

// PerfEventData likewise returns that of a perf event.
func PerfEventData(size int) *Struct {
	return structOf("bpf_perf_event_data", size+16, layout{array("regs", 0, size, 8, 0), u64("sample_period", size, Narrow), u64("addr", size+8, Narrow)})
}
