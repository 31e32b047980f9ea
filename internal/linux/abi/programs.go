package abi

import "github.com/cilium/ebpf"

// A ProgramType describes one type of program.
type ProgramType struct {
	Type   ebpf.ProgramType
	Family Family
	Traits ProgramTraits
	// Context is nil if it is the arguments of a kernel function, or is not modelled.
	Context *Struct
	// Results is nil if a program may return anything.
	Results  *Results
	Verdicts *Verdicts
	// Hooks are the places that it can be attached to. The first gives the type its name.
	Hooks []HookType
}

// A HookType describes one place that programs attach to. Unless nil, its Context and Results replace its type's.
type HookType struct {
	Sections string // the names that libbpf knows it by
	Attach   ebpf.AttachType
	Context  *Struct
	Results  *Results
}

// A Family is the types of program that we give the same kind of input.
type Family uint8

// The families.
const (
	ContextOnly Family = iota // a context that the caller supplies
	Plain                     // memory, with its length in r2
	XDP                       // a packet, behind a struct xdp_md
	SKB                       // a packet, behind a struct __sk_buff
)

// HasPacket reports whether the input is a packet.
func (f Family) HasPacket() bool { return f == XDP || f == SKB }

// ProgramTraits is a set of things that are true of a type of program.
type ProgramTraits uint8

// The traits.
const (
	WritesPacket      ProgramTraits = 1 << iota // through its pointers
	LoadsPacket                                 // with the legacy instructions
	HasMetadata                                 // before its packet
	AtNetworkHeader                             // it never sees the link header
	AtTransportHeader                           // its data starts there
	TakesData                                   // beside a context that the caller supplies
	NoLocks                                     // it cannot use a map that holds a spin lock or a timer
)

// Results is the range of what a program may return.
type Results struct{ Min, Max int64 }

var (
	yesOrNo     = &Results{0, 1}
	withAFlag   = &Results{0, 3}
	onlyWatches = &Results{1, 1}
)

var (
	tcBuff  = skBuff.without("flow_keys" + addressFields).writing("mark queue_mapping priority tc_index cb tc_classid tstamp")
	lwtBuff = plainSkBuff.without("tstamp hwtstamp" + addressFields).writing("mark priority cb")

	sockAddr4 = sockAddr.without("user_ip6 msg_src_ip4 msg_src_ip6")
	sockAddr6 = sockAddr.without("user_ip4 msg_src_ip4 msg_src_ip6")
)

// These have no names in cilium/ebpf.
const (
	AttachUprobeSession = ebpf.AttachTraceKprobeSession + 1 + iota
	AttachFunctionSession
)

// Where two types take one struct, the first is what that struct suggests.
var programTypes = []ProgramType{
	{Type: ebpf.UnspecifiedProgram, Family: Plain},
	{Type: ebpf.XDP, Family: XDP, Traits: WritesPacket | HasMetadata, Context: xdpMD.without("egress_ifindex"), Verdicts: xdpVerdicts, Hooks: []HookType{
		{Sections: "xdp", Attach: ebpf.AttachXDP},
		{Sections: "xdp/devmap xdp_devmap", Attach: ebpf.AttachXDPDevMap, Context: xdpMD},
		{Sections: "xdp/cpumap xdp_cpumap", Attach: ebpf.AttachXDPCPUMap},
	}},
	{Type: ebpf.SchedCLS, Family: SKB, Traits: WritesPacket | LoadsPacket | HasMetadata, Context: tcBuff, Verdicts: tcVerdicts, Hooks: []HookType{
		{Sections: "tc classifier"},
		{Sections: "tc/ingress tcx/ingress", Attach: ebpf.AttachTCXIngress},
		{Sections: "tc/egress tcx/egress", Attach: ebpf.AttachTCXEgress},
		{Sections: "netkit/primary", Attach: ebpf.AttachNetkitPrimary},
		{Sections: "netkit/peer", Attach: ebpf.AttachNetkitPeer},
	}},
	{Type: ebpf.SchedACT, Family: SKB, Traits: WritesPacket | LoadsPacket | HasMetadata, Context: tcBuff, Verdicts: tcVerdicts, Hooks: in("action")},
	{Type: ebpf.SocketFilter, Family: SKB, Traits: LoadsPacket | NoLocks, Verdicts: filterVerdicts, Hooks: in("socket"),
		Context: plainSkBuff.without("data data_end tstamp hwtstamp" + addressFields).writing("cb")},
	{Type: ebpf.CGroupSKB, Family: SKB, Traits: AtNetworkHeader, Context: plainSkBuff.writing("mark priority cb tstamp"), Results: yesOrNo, Verdicts: cgroupVerdicts, Hooks: []HookType{
		{Sections: "cgroup_skb cgroup/skb cgroup_skb/ingress", Attach: ebpf.AttachCGroupInetIngress},
		{Sections: "cgroup_skb/egress", Attach: ebpf.AttachCGroupInetEgress, Results: withAFlag},
	}},
	{Type: ebpf.LWTIn, Family: SKB, Traits: AtNetworkHeader, Context: lwtBuff, Verdicts: lwtVerdicts, Hooks: in("lwt_in")},
	{Type: ebpf.LWTOut, Family: SKB, Traits: AtNetworkHeader, Context: lwtBuff, Verdicts: lwtVerdicts, Hooks: in("lwt_out")},
	{Type: ebpf.LWTXmit, Family: SKB, Traits: AtNetworkHeader | WritesPacket, Context: lwtBuff, Verdicts: lwtVerdicts, Hooks: in("lwt_xmit")},
	{Type: ebpf.LWTSeg6Local, Family: SKB, Traits: AtNetworkHeader, Context: lwtBuff, Verdicts: lwtVerdicts, Hooks: in("lwt_seg6local")},

	{Type: ebpf.Kprobe, Traits: NoLocks, Context: Registers(maxRegisters), Hooks: []HookType{
		{Sections: "kprobe kretprobe uprobe uretprobe ksyscall kretsyscall usdt"},
		{Sections: "kprobe.multi kretprobe.multi", Attach: ebpf.AttachTraceKprobeMulti},
		{Sections: "kprobe.session", Attach: ebpf.AttachTraceKprobeSession, Results: yesOrNo},
		{Sections: "uprobe.multi uretprobe.multi", Attach: ebpf.AttachTraceUprobeMulti},
		{Sections: "uprobe.session", Attach: AttachUprobeSession, Results: yesOrNo},
	}},
	{Type: ebpf.TracePoint, Traits: NoLocks, Context: tracepoint, Hooks: in("tracepoint tp")},
	{Type: ebpf.RawTracepoint, Traits: NoLocks, Context: rawTracepoint, Hooks: in("raw_tracepoint raw_tp")},
	{Type: ebpf.RawTracepointWritable, Hooks: in("raw_tracepoint.w raw_tp.w")},
	{Type: ebpf.PerfEvent, Traits: NoLocks, Context: PerfEventData(maxRegisters), Hooks: in("perf_event")},
	{Type: ebpf.Tracing, Hooks: []HookType{
		{Sections: "fentry", Attach: ebpf.AttachTraceFEntry, Results: &Results{0, 0}},
		{Sections: "fexit", Attach: ebpf.AttachTraceFExit, Results: &Results{0, 0}},
		{Sections: "fsession", Attach: AttachFunctionSession, Results: &Results{0, 0}},
		{Sections: "fmod_ret", Attach: ebpf.AttachModifyReturn},
		{Sections: "tp_btf", Attach: ebpf.AttachTraceRawTp},
		{Sections: "iter", Attach: ebpf.AttachTraceIter},
	}},
	{Type: ebpf.Extension, Hooks: in("freplace")},
	{Type: ebpf.LSM, Hooks: []HookType{
		{Sections: "lsm", Attach: ebpf.AttachLSMMac},
		{Sections: "lsm_cgroup", Attach: ebpf.AttachLSMCgroup, Results: yesOrNo},
	}},
	{Type: ebpf.StructOps, Hooks: in("struct_ops")},
	{Type: ebpf.Syscall, Context: syscallArgs, Hooks: in("syscall")},

	{Type: ebpf.SockOps, Traits: TakesData | AtTransportHeader, Context: sockOps, Results: yesOrNo, Hooks: at("sockops", ebpf.AttachCGroupSockOps)},
	{Type: ebpf.SkSKB, Traits: TakesData | WritesPacket, Context: plainSkBuff.without("mark tstamp hwtstamp").writing("priority tc_index"), Hooks: []HookType{
		{Sections: "sk_skb"},
		{Sections: "sk_skb/stream_parser", Attach: ebpf.AttachSkSKBStreamParser},
		{Sections: "sk_skb/stream_verdict", Attach: ebpf.AttachSkSKBStreamVerdict},
		{Sections: "sk_skb/verdict", Attach: ebpf.AttachSkSKBVerdict},
	}},
	{Type: ebpf.SkMsg, Traits: TakesData | WritesPacket, Context: skMsg, Hooks: at("sk_msg", ebpf.AttachSkMsgVerdict)},
	{Type: ebpf.SkLookup, Context: skLookup, Results: yesOrNo, Hooks: at("sk_lookup", ebpf.AttachSkLookup)},
	{Type: ebpf.SkReuseport, Traits: TakesData | AtTransportHeader, Context: skReuseport, Hooks: []HookType{
		{Sections: "sk_reuseport", Attach: ebpf.AttachSkReuseportSelect},
		{Sections: "sk_reuseport/migrate", Attach: ebpf.AttachSkReuseportSelectOrMigrate},
	}},
	{Type: ebpf.FlowDissector, Traits: TakesData, Context: skBuff.only("data data_end flow_keys"), Hooks: at("flow_dissector", ebpf.AttachFlowDissector)},
	{Type: ebpf.Netfilter, Traits: TakesData | AtNetworkHeader, Results: yesOrNo, Hooks: at("netfilter", ebpf.AttachNetfilter)},
	{Type: ebpf.LircMode2, Hooks: at("lirc_mode2", ebpf.AttachLircMode2)},

	{Type: ebpf.CGroupSock, Context: Sock.without("src_ip4 src_ip6 src_port").writing("bound_dev_if mark priority"), Results: yesOrNo, Hooks: []HookType{
		{Sections: "cgroup/sock cgroup/sock_create", Attach: ebpf.AttachCGroupInetSockCreate},
		{Sections: "cgroup/sock_release", Attach: ebpf.AttachCgroupInetSockRelease},
		{Sections: "cgroup/post_bind4", Attach: ebpf.AttachCGroupInet4PostBind, Context: Sock.without("bound_dev_if mark priority src_ip6")},
		{Sections: "cgroup/post_bind6", Attach: ebpf.AttachCGroupInet6PostBind, Context: Sock.without("bound_dev_if mark priority src_ip4")},
	}},
	{Type: ebpf.CGroupSockAddr, Context: sockAddr4.without("user_ip4"), Results: yesOrNo, Hooks: []HookType{
		{Sections: "cgroup/sock_addr"},
		{"cgroup/bind4", ebpf.AttachCGroupInet4Bind, sockAddr4, withAFlag},
		{"cgroup/bind6", ebpf.AttachCGroupInet6Bind, sockAddr6, withAFlag},
		{"cgroup/connect4", ebpf.AttachCGroupInet4Connect, sockAddr4, nil},
		{"cgroup/connect6", ebpf.AttachCGroupInet6Connect, sockAddr6, nil},
		{"cgroup/connect_unix", ebpf.AttachCgroupUnixConnect, nil, nil},
		{"cgroup/sendmsg4", ebpf.AttachCGroupUDP4Sendmsg, sockAddr.without("user_ip6 msg_src_ip6"), nil},
		{"cgroup/sendmsg6", ebpf.AttachCGroupUDP6Sendmsg, sockAddr.without("user_ip4 msg_src_ip4"), nil},
		{"cgroup/sendmsg_unix", ebpf.AttachCgroupUnixSendmsg, nil, nil},
		{"cgroup/recvmsg4", ebpf.AttachCGroupUDP4Recvmsg, sockAddr4, onlyWatches},
		{"cgroup/recvmsg6", ebpf.AttachCGroupUDP6Recvmsg, sockAddr6, onlyWatches},
		{"cgroup/recvmsg_unix", ebpf.AttachCgroupUnixRecvmsg, nil, onlyWatches},
		{"cgroup/getpeername4", ebpf.AttachCgroupInet4GetPeername, sockAddr4, onlyWatches},
		{"cgroup/getpeername6", ebpf.AttachCgroupInet6GetPeername, sockAddr6, onlyWatches},
		{"cgroup/getpeername_unix", ebpf.AttachCgroupUnixGetpeername, nil, onlyWatches},
		{"cgroup/getsockname4", ebpf.AttachCgroupInet4GetSockname, sockAddr4, onlyWatches},
		{"cgroup/getsockname6", ebpf.AttachCgroupInet6GetSockname, sockAddr6, onlyWatches},
		{"cgroup/getsockname_unix", ebpf.AttachCgroupUnixGetsockname, nil, onlyWatches},
	}},
	{Type: ebpf.CGroupSockopt, Traits: TakesData | WritesPacket, Context: sockopt.without("retval").writing("level optname optlen"), Results: yesOrNo, Hooks: []HookType{
		{Sections: "cgroup/sockopt"},
		{Sections: "cgroup/getsockopt", Attach: ebpf.AttachCGroupGetsockopt, Context: sockopt.writing("optlen retval")},
		{Sections: "cgroup/setsockopt", Attach: ebpf.AttachCGroupSetsockopt},
	}},
	{Type: ebpf.CGroupSysctl, Context: sysctl, Results: yesOrNo, Hooks: at("cgroup/sysctl", ebpf.AttachCGroupSysctl)},
	{Type: ebpf.CGroupDevice, Context: cgroupDevice, Results: yesOrNo, Hooks: at("cgroup/dev", ebpf.AttachCGroupDevice)},
}

// in and at are for a type that has one hook.
func in(sections string) []HookType { return at(sections, ebpf.AttachNone) }

func at(sections string, attach ebpf.AttachType) []HookType {
	return []HookType{{Sections: sections, Attach: attach}}
}

// Has reports whether the type has any of some traits.
func (t *ProgramType) Has(traits ProgramTraits) bool { return t.Traits&traits != 0 }
