package rules

import (
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

func returns(least, most int64) *proof.Returns {
	return &proof.Returns{Min: least, Max: most, Width: isa.Width64}
}

// describeType fills in the target's context and result, and what it may do with a packet.
func (p *programRules) describeType() {
	t := p.target
	if p.Type == ebpf.Tracing {
		t.Name = "tracing" // no one section stands for fentry, fexit and tp_btf
	}
	switch p.Type {
	case ebpf.Tracing, ebpf.LSM:
		t.Context, t.Returns, t.Refusal = p.functionContext()
		return
	case ebpf.Netfilter:
		t.Context, t.Returns = p.namedStruct("bpf_nf_ctx"), returns(0, 1)
		return
	}
	c, ok := p.context()
	if !ok {
		t.Refusal = proof.NotModelled("", "%s programs are not modelled", t.Name)
		return
	}
	t.Context, t.Returns = c.typeFor(p.who()), p.results()
	t.PacketLoads = p.is(ebpf.SocketFilter, ebpf.SchedCLS, ebpf.SchedACT)
	t.ReadOnlyInput = !p.is(ebpf.SchedCLS, ebpf.SchedACT, ebpf.XDP, ebpf.LWTXmit, ebpf.SkSKB, ebpf.SkMsg, ebpf.CGroupSockopt)
}

// who names the programs that a context's rules are for.
func (p *programRules) who() string {
	if p.is(ebpf.CGroupSock, ebpf.CGroupSockAddr, ebpf.CGroupSockopt) {
		return "programs at this hook"
	}
	return p.target.Name + " programs"
}

func (p *programRules) is(types ...ebpf.ProgramType) bool { return slices.Contains(types, p.Type) }

func (p *programRules) at(hooks ...ebpf.AttachType) bool { return slices.Contains(hooks, p.Attach) }

func (p *programRules) forbidsLocks() bool {
	return p.is(ebpf.SocketFilter, ebpf.Kprobe, ebpf.TracePoint, ebpf.PerfEvent, ebpf.RawTracepoint)
}

func (p *programRules) context() (context, bool) {
	switch p.Type {
	case ebpf.SocketFilter:
		return plainSkBuff.without("data data_end tstamp hwtstamp" + addressFields).writing("cb"), true
	case ebpf.SchedCLS, ebpf.SchedACT:
		return skBuff.without("flow_keys" + addressFields).writing("mark queue_mapping priority tc_index cb tc_classid tstamp"), true
	case ebpf.CGroupSKB:
		return plainSkBuff.writing("mark priority cb tstamp"), true
	case ebpf.LWTIn, ebpf.LWTOut, ebpf.LWTXmit, ebpf.LWTSeg6Local:
		return plainSkBuff.without("tstamp hwtstamp" + addressFields).writing("mark priority cb"), true
	case ebpf.SkSKB:
		return plainSkBuff.without("mark tstamp hwtstamp").writing("priority tc_index"), true
	case ebpf.FlowDissector:
		return skBuff.only("data data_end flow_keys"), true
	case ebpf.XDP:
		if p.Attach == ebpf.AttachXDPDevMap {
			return xdpMD, true
		}
		return xdpMD.without("egress_ifindex"), true
	case ebpf.CGroupSock:
		return p.sockContext(), true
	case ebpf.CGroupSockAddr:
		return p.sockAddrContext(), true
	case ebpf.CGroupSockopt:
		if p.Attach == ebpf.AttachCGroupGetsockopt {
			return sockopt.writing("optlen retval"), true
		}
		return sockopt.without("retval").writing("level optname optlen"), true
	case ebpf.Kprobe:
		return registers(p.registersSize("pt_regs")), true
	case ebpf.PerfEvent:
		return perfEvent(p.registersSize("user_pt_regs")), true
	}
	c, ok := fixedContexts[p.Type]
	return c, ok
}

var fixedContexts = map[ebpf.ProgramType]context{
	ebpf.SockOps: sockOps, ebpf.SkMsg: skMsg, ebpf.SkReuseport: skReuseport, ebpf.SkLookup: skLookup,
	ebpf.CGroupDevice: cgroupDevice, ebpf.CGroupSysctl: sysctl, ebpf.TracePoint: tracepoint,
	ebpf.RawTracepoint: rawTracepoint, ebpf.Syscall: syscall,
}

func (p *programRules) sockContext() context {
	switch p.Attach {
	case ebpf.AttachCGroupInet4PostBind:
		return sock.without("bound_dev_if mark priority src_ip6")
	case ebpf.AttachCGroupInet6PostBind:
		return sock.without("bound_dev_if mark priority src_ip4")
	}
	return sock.without("src_ip4 src_ip6 src_port").writing("bound_dev_if mark priority")
}

func (p *programRules) sockAddrContext() context {
	c := sockAddr
	if !p.at(ebpf.AttachCGroupInet4Bind, ebpf.AttachCGroupInet4Connect, ebpf.AttachCGroupUDP4Sendmsg, ebpf.AttachCGroupUDP4Recvmsg,
		ebpf.AttachCgroupInet4GetPeername, ebpf.AttachCgroupInet4GetSockname) {
		c = c.without("user_ip4")
	}
	if !p.at(ebpf.AttachCGroupInet6Bind, ebpf.AttachCGroupInet6Connect, ebpf.AttachCGroupUDP6Sendmsg, ebpf.AttachCGroupUDP6Recvmsg,
		ebpf.AttachCgroupInet6GetPeername, ebpf.AttachCgroupInet6GetSockname) {
		c = c.without("user_ip6")
	}
	if p.Attach != ebpf.AttachCGroupUDP4Sendmsg {
		c = c.without("msg_src_ip4")
	}
	if p.Attach != ebpf.AttachCGroupUDP6Sendmsg {
		c = c.without("msg_src_ip6")
	}
	return c
}

// cannotRefuse reports whether the hook is one that only watches a call on a socket.
func (p *programRules) cannotRefuse() bool {
	return p.at(ebpf.AttachCGroupUDP4Recvmsg, ebpf.AttachCGroupUDP6Recvmsg, ebpf.AttachCgroupUnixRecvmsg,
		ebpf.AttachCgroupInet4GetPeername, ebpf.AttachCgroupInet6GetPeername, ebpf.AttachCgroupUnixGetpeername,
		ebpf.AttachCgroupInet4GetSockname, ebpf.AttachCgroupInet6GetSockname, ebpf.AttachCgroupUnixGetsockname)
}

func (p *programRules) results() *proof.Returns {
	switch {
	case p.cannotRefuse():
		return returns(1, 1)
	case p.at(ebpf.AttachCGroupInetEgress, ebpf.AttachCGroupInet4Bind, ebpf.AttachCGroupInet6Bind):
		return returns(0, 3)
	case p.is(ebpf.CGroupSKB, ebpf.CGroupSock, ebpf.CGroupSockAddr, ebpf.SockOps, ebpf.CGroupDevice, ebpf.CGroupSysctl, ebpf.CGroupSockopt, ebpf.SkLookup),
		p.at(ebpf.AttachTraceKprobeSession):
		return returns(0, 1)
	}
	return nil
}
