package rules

import (
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// describeType fills in the target's context and result, and what it may do with a packet.
func (p *programRules) describeType() {
	t, kind := p.target, abi.Program(p.Type)
	context, results := p.Rules()
	if results != nil {
		t.Returns = &proof.Returns{Min: results.Min, Max: results.Max, Width: isa.Width64}
	}
	who := t.Name + " programs"
	switch p.Type {
	case ebpf.Tracing:
		t.Name = "tracing" // no one section stands for fentry, fexit and tp_btf
		fallthrough
	case ebpf.LSM:
		t.Context, t.Refusal = p.functionContext()
		return
	case ebpf.Netfilter:
		t.Context = p.namedStruct("bpf_nf_ctx")
		return
	case ebpf.Kprobe:
		context = abi.Registers(p.registersSize("pt_regs"))
	case ebpf.PerfEvent:
		context = abi.PerfEventData(p.registersSize("user_pt_regs"))
	case ebpf.CGroupSock, ebpf.CGroupSockAddr, ebpf.CGroupSockopt:
		who = "programs at this hook"
	}
	if context == nil {
		t.Refusal = proof.NotModelled("", "%s programs are not modelled", t.Name)
		return
	}
	t.Context, t.PacketLoads, t.ReadOnlyInput = structType(context, who), kind.Has(abi.LoadsPacket), !kind.Has(abi.WritesPacket)
}

// structType returns s as the verifier's type. who names its users in refusals.
func structType(s *abi.Struct, who string) *proof.Type {
	return &proof.Type{Name: "a struct " + s.Name, Field: func(a proof.Access) (proof.Shape, *proof.Refusal) {
		f, refusal := access(s, who, a)
		if refusal != nil {
			return proof.Shape{}, refusal
		}
		shape := pointees[f.Points]
		shape.MaybeNull = f.Rights&abi.Nullable != 0
		return shape, nil
	}}
}

// access returns the field that an access is to, if it is allowed.
func access(s *abi.Struct, who string, a proof.Access) (*abi.Field, *proof.Refusal) {
	i := slices.IndexFunc(s.Fields, func(f abi.Field) bool { return f.Offset <= a.Offset && a.Offset < f.Offset+f.Size })
	if i < 0 {
		return nil, proof.Refuse("check that the parameter's type suits the program's section", "struct %s has no field at offset %d", s.Name, a.Offset)
	}
	f := &s.Fields[i]
	fits := a.Size == f.Unit || f.Rights&abi.AnyWidth != 0 || f.Rights&abi.Wide != 0 && a.Size == 8 || f.Rights&abi.Narrow != 0 && !a.Write && a.Size < f.Unit
	switch {
	case f.Rights&abi.Hidden != 0:
		return nil, proof.Refuse(hiddenFix(f.Name), "%s cannot use %s.%s", who, s.Name, f.Name)
	case a.Write && f.Rights&abi.Writable == 0:
		return nil, proof.Refuse("leave it, or change it through a helper", "%s cannot write %s.%s", who, s.Name, f.Name)
	case !fits || a.Offset%a.Size != 0 || a.Offset+a.Size > f.Offset+f.Size:
		return nil, proof.Refuse("use the whole field, through a volatile pointer if the compiler narrows or merges accesses",
			"%s.%s must be accessed %d bytes at a time, not %d at offset %d", s.Name, f.Name, f.Unit, a.Size, a.Offset-f.Offset)
	}
	return f, nil
}

func hiddenFix(name string) string {
	if name == "data" || name == "data_end" {
		return "read the packet with bpf_skb_load_bytes"
	}
	return "do without it, or move the code to a type of program that has it"
}

// The sockets that helpers, maps and contexts give.
var (
	fullSocket   = socketType("a socket", "bpf_sk_release", abi.Sock, "programs")
	commonSocket = socketType("a socket that may not be a full one", "bpf_sk_release", abi.SockCommon, "code that has not called bpf_sk_fullsock")
	tcpSocket    = socketType("a TCP socket", "bpf_sk_release", abi.TCPSock, "programs")
	xdpSocket    = socketType("a struct bpf_xdp_sock", "", abi.XDPSock, "programs")

	flowKeys = &proof.Type{Name: "a struct bpf_flow_keys", Size: abi.FlowKeysSize}
)

// socketType is structType for a struct that holds only numbers.
func socketType(name, releasedBy string, s *abi.Struct, who string) *proof.Type {
	return &proof.Type{Name: name, ReleasedBy: releasedBy, Field: func(a proof.Access) (proof.Shape, *proof.Refusal) {
		_, refusal := access(s, who, a)
		return proof.AnyNumber(), refusal
	}}
}

var pointees = [...]proof.Shape{
	abi.NoPointer: proof.AnyNumber(), abi.ToFlowKeys: {Kind: proof.Memory, Type: flowKeys},
	abi.ToPacket: {Kind: proof.Packet}, abi.ToPacketEnd: {Kind: proof.PacketEnd}, abi.ToMetadata: {Kind: proof.Metadata},
	abi.ToSocket: objectOf(fullSocket), abi.ToCommonSocket: objectOf(commonSocket), abi.ToTCPSocket: objectOf(tcpSocket),
}

func objectOf(t *proof.Type) proof.Shape { return proof.Shape{Kind: proof.Object, Type: t} }
