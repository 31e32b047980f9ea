package loader

import (
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/linux/helpers"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Hook is where in Linux a program runs.
type Hook struct {
	Type      ebpf.ProgramType // unspecified if nothing says
	Attach    ebpf.AttachType
	Target    string // what follows the type in the section's name, such as a function
	Sleepable bool
}

type convention struct {
	prefix string
	kind   ebpf.ProgramType
	attach ebpf.AttachType
}

// conventions are the section names that libbpf knows. The first for each type
// is also what we call that type.
var conventions = []convention{
	{"xdp", ebpf.XDP, ebpf.AttachXDP},
	{"xdp/devmap", ebpf.XDP, ebpf.AttachXDPDevMap},
	{"xdp/cpumap", ebpf.XDP, ebpf.AttachXDPCPUMap},
	{"tc", ebpf.SchedCLS, 0},
	{"classifier", ebpf.SchedCLS, 0},
	{"tc/ingress", ebpf.SchedCLS, ebpf.AttachTCXIngress},
	{"tc/egress", ebpf.SchedCLS, ebpf.AttachTCXEgress},
	{"tcx/ingress", ebpf.SchedCLS, ebpf.AttachTCXIngress},
	{"tcx/egress", ebpf.SchedCLS, ebpf.AttachTCXEgress},
	{"netkit/primary", ebpf.SchedCLS, ebpf.AttachNetkitPrimary},
	{"netkit/peer", ebpf.SchedCLS, ebpf.AttachNetkitPeer},
	{"action", ebpf.SchedACT, 0},
	{"socket", ebpf.SocketFilter, 0},
	{"cgroup_skb", ebpf.CGroupSKB, 0},
	{"cgroup/skb", ebpf.CGroupSKB, 0},
	{"cgroup_skb/ingress", ebpf.CGroupSKB, ebpf.AttachCGroupInetIngress},
	{"cgroup_skb/egress", ebpf.CGroupSKB, ebpf.AttachCGroupInetEgress},
	{"lwt_in", ebpf.LWTIn, 0},
	{"lwt_out", ebpf.LWTOut, 0},
	{"lwt_xmit", ebpf.LWTXmit, 0},
	{"lwt_seg6local", ebpf.LWTSeg6Local, 0},

	{"kprobe", ebpf.Kprobe, 0},
	{"kretprobe", ebpf.Kprobe, 0},
	{"uprobe", ebpf.Kprobe, 0},
	{"uretprobe", ebpf.Kprobe, 0},
	{"ksyscall", ebpf.Kprobe, 0},
	{"kretsyscall", ebpf.Kprobe, 0},
	{"usdt", ebpf.Kprobe, 0},
	{"kprobe.multi", ebpf.Kprobe, ebpf.AttachTraceKprobeMulti},
	{"kretprobe.multi", ebpf.Kprobe, ebpf.AttachTraceKprobeMulti},
	{"kprobe.session", ebpf.Kprobe, ebpf.AttachTraceKprobeSession},
	{"uprobe.multi", ebpf.Kprobe, ebpf.AttachTraceUprobeMulti},
	{"uretprobe.multi", ebpf.Kprobe, ebpf.AttachTraceUprobeMulti},
	{"tracepoint", ebpf.TracePoint, 0},
	{"tp", ebpf.TracePoint, 0},
	{"raw_tracepoint", ebpf.RawTracepoint, 0},
	{"raw_tp", ebpf.RawTracepoint, 0},
	{"raw_tracepoint.w", ebpf.RawTracepointWritable, 0},
	{"raw_tp.w", ebpf.RawTracepointWritable, 0},
	{"perf_event", ebpf.PerfEvent, 0},
	{"fentry", ebpf.Tracing, ebpf.AttachTraceFEntry},
	{"fexit", ebpf.Tracing, ebpf.AttachTraceFExit},
	{"fmod_ret", ebpf.Tracing, ebpf.AttachModifyReturn},
	{"tp_btf", ebpf.Tracing, ebpf.AttachTraceRawTp},
	{"iter", ebpf.Tracing, ebpf.AttachTraceIter},
	{"freplace", ebpf.Extension, 0},
	{"lsm", ebpf.LSM, ebpf.AttachLSMMac},
	{"lsm_cgroup", ebpf.LSM, ebpf.AttachLSMCgroup},
	{"struct_ops", ebpf.StructOps, 0},
	{"syscall", ebpf.Syscall, 0},

	{"sockops", ebpf.SockOps, ebpf.AttachCGroupSockOps},
	{"sk_skb", ebpf.SkSKB, 0},
	{"sk_skb/stream_parser", ebpf.SkSKB, ebpf.AttachSkSKBStreamParser},
	{"sk_skb/stream_verdict", ebpf.SkSKB, ebpf.AttachSkSKBStreamVerdict},
	{"sk_skb/verdict", ebpf.SkSKB, ebpf.AttachSkSKBVerdict},
	{"sk_msg", ebpf.SkMsg, ebpf.AttachSkMsgVerdict},
	{"sk_lookup", ebpf.SkLookup, ebpf.AttachSkLookup},
	{"sk_reuseport", ebpf.SkReuseport, ebpf.AttachSkReuseportSelect},
	{"sk_reuseport/migrate", ebpf.SkReuseport, ebpf.AttachSkReuseportSelectOrMigrate},
	{"flow_dissector", ebpf.FlowDissector, ebpf.AttachFlowDissector},
	{"netfilter", ebpf.Netfilter, ebpf.AttachNetfilter},
	{"lirc_mode2", ebpf.LircMode2, ebpf.AttachLircMode2},

	{"cgroup/sock", ebpf.CGroupSock, ebpf.AttachCGroupInetSockCreate},
	{"cgroup/sock_create", ebpf.CGroupSock, ebpf.AttachCGroupInetSockCreate},
	{"cgroup/sock_release", ebpf.CGroupSock, ebpf.AttachCgroupInetSockRelease},
	{"cgroup/post_bind4", ebpf.CGroupSock, ebpf.AttachCGroupInet4PostBind},
	{"cgroup/post_bind6", ebpf.CGroupSock, ebpf.AttachCGroupInet6PostBind},
	{"cgroup/sock_addr", ebpf.CGroupSockAddr, 0},
	{"cgroup/bind4", ebpf.CGroupSockAddr, ebpf.AttachCGroupInet4Bind},
	{"cgroup/bind6", ebpf.CGroupSockAddr, ebpf.AttachCGroupInet6Bind},
	{"cgroup/connect4", ebpf.CGroupSockAddr, ebpf.AttachCGroupInet4Connect},
	{"cgroup/connect6", ebpf.CGroupSockAddr, ebpf.AttachCGroupInet6Connect},
	{"cgroup/connect_unix", ebpf.CGroupSockAddr, ebpf.AttachCgroupUnixConnect},
	{"cgroup/sendmsg4", ebpf.CGroupSockAddr, ebpf.AttachCGroupUDP4Sendmsg},
	{"cgroup/sendmsg6", ebpf.CGroupSockAddr, ebpf.AttachCGroupUDP6Sendmsg},
	{"cgroup/sendmsg_unix", ebpf.CGroupSockAddr, ebpf.AttachCgroupUnixSendmsg},
	{"cgroup/recvmsg4", ebpf.CGroupSockAddr, ebpf.AttachCGroupUDP4Recvmsg},
	{"cgroup/recvmsg6", ebpf.CGroupSockAddr, ebpf.AttachCGroupUDP6Recvmsg},
	{"cgroup/recvmsg_unix", ebpf.CGroupSockAddr, ebpf.AttachCgroupUnixRecvmsg},
	{"cgroup/getpeername4", ebpf.CGroupSockAddr, ebpf.AttachCgroupInet4GetPeername},
	{"cgroup/getpeername6", ebpf.CGroupSockAddr, ebpf.AttachCgroupInet6GetPeername},
	{"cgroup/getpeername_unix", ebpf.CGroupSockAddr, ebpf.AttachCgroupUnixGetpeername},
	{"cgroup/getsockname4", ebpf.CGroupSockAddr, ebpf.AttachCgroupInet4GetSockname},
	{"cgroup/getsockname6", ebpf.CGroupSockAddr, ebpf.AttachCgroupInet6GetSockname},
	{"cgroup/getsockname_unix", ebpf.CGroupSockAddr, ebpf.AttachCgroupUnixGetsockname},
	{"cgroup/sockopt", ebpf.CGroupSockopt, 0},
	{"cgroup/getsockopt", ebpf.CGroupSockopt, ebpf.AttachCGroupGetsockopt},
	{"cgroup/setsockopt", ebpf.CGroupSockopt, ebpf.AttachCGroupSetsockopt},
	{"cgroup/sysctl", ebpf.CGroupSysctl, ebpf.AttachCGroupSysctl},
	{"cgroup/dev", ebpf.CGroupDevice, ebpf.AttachCGroupDevice},
}

// contextTypes says which type of program takes a pointer to each struct.
var contextTypes = map[string]ebpf.ProgramType{
	"xdp_md": ebpf.XDP, "__sk_buff": ebpf.SchedCLS, "pt_regs": ebpf.Kprobe, "bpf_raw_tracepoint_args": ebpf.RawTracepoint,
	"bpf_perf_event_data": ebpf.PerfEvent, "bpf_sock_ops": ebpf.SockOps, "bpf_sock": ebpf.CGroupSock,
	"bpf_sock_addr": ebpf.CGroupSockAddr, "bpf_sockopt": ebpf.CGroupSockopt, "bpf_sysctl": ebpf.CGroupSysctl,
	"bpf_cgroup_dev_ctx": ebpf.CGroupDevice, "sk_msg_md": ebpf.SkMsg, "bpf_sk_lookup": ebpf.SkLookup,
}

// HookOf returns the hook that a section's name implies. As older loaders did, it
// lets digits or an underscore follow the type: "xdp_firewall", "socket1".
func HookOf(section string) Hook {
	head, tail, _ := strings.Cut(section, "/")
	head, sleepable := strings.CutSuffix(head, ".s")
	section = strings.TrimSuffix(strings.TrimSuffix(head, ".frags")+"/"+tail, "/")
	var best convention
	for _, c := range conventions {
		rest, ok := strings.CutPrefix(section, c.prefix)
		if ok && len(c.prefix) > len(best.prefix) && (rest == "" || strings.ContainsAny(rest[:1], "/_-.0123456789")) {
			best = c
		}
	}
	if best.prefix == "" {
		return Hook{}
	}
	_, target, _ := strings.Cut(section[len(best.prefix):], "/")
	return Hook{best.kind, best.attach, target, sleepable || best.kind == ebpf.Syscall}
}

// hookOf goes by a function's section, or else by the type of its argument, or else by the guess.
func (m *Manifest) hookOf(f *object.Function, guess ebpf.ProgramType) Hook {
	hook := HookOf(f.Section)
	if context := m.ContextType(f); hook.Type == ebpf.UnspecifiedProgram && context != nil {
		hook.Type = contextTypes[context.TypeName()]
	}
	if hook.Type == ebpf.UnspecifiedProgram && HasOwnSection(f) {
		hook.Type = guess
	}
	return hook
}

// typeByHelpers returns XDP or TC if the object calls the packet helpers of just one
// of them. Failing those, legacy packet loads make it a socket filter.
func (m *Manifest) typeByHelpers() ebpf.ProgramType {
	var xdp, tc bool
	for id := range DirectCalls(m.Object.Code) {
		xdp = xdp || strings.HasPrefix(helpers.Name(id), "bpf_xdp_adjust_")
		tc = tc || strings.HasPrefix(helpers.Name(id), "bpf_skb_")
	}
	switch {
	case !xdp && !tc && slices.ContainsFunc(m.Object.Code, isPacketLoad):
		return ebpf.SocketFilter
	case xdp == tc:
		return ebpf.UnspecifiedProgram
	case xdp:
		return ebpf.XDP
	}
	return ebpf.SchedCLS
}

func isPacketLoad(ins isa.Instruction) bool {
	form := ins.Form()
	return form != nil && form.Op == isa.LoadPacket
}

// ContextType returns what a function's first argument points to, or nil if BTF does not say.
func (m *Manifest) ContextType(f *object.Function) btf.Type {
	if m.Types == nil || m.Types.Funcs[f.Start] == nil {
		return nil
	}
	prototype, ok := m.Types.Funcs[f.Start].Type.(*btf.FuncProto)
	if !ok || len(prototype.Params) == 0 {
		return nil
	}
	if pointer, ok := btf.As[*btf.Pointer](prototype.Params[0].Type); ok {
		return btf.UnderlyingType(pointer.Target)
	}
	return nil
}

// TypeName returns the usual section name of a type of program, or "plain" if it is unspecified.
func TypeName(kind ebpf.ProgramType) string {
	if i := slices.IndexFunc(conventions, func(c convention) bool { return c.kind == kind }); i >= 0 {
		return conventions[i].prefix
	}
	return "plain"
}

// ParseType returns the type of program that a section name stands for.
func ParseType(name string) (ebpf.ProgramType, error) {
	if kind := HookOf(strings.ToLower(name)).Type; kind != ebpf.UnspecifiedProgram {
		return kind, nil
	}
	var names []string
	for _, c := range conventions {
		names = append(names, c.prefix)
	}
	return 0, fmt.Errorf("%q is not a program type%s: use a section name such as xdp, tc, socket, cgroup_skb or kprobe",
		name, usertext.Suggest(name, slices.Values(names)))
}
