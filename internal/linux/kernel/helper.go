package kernel

import (
	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// A Helper is all that we know of one of Linux's helpers or kfuncs. The runtime, the
// compiler, the verifier, traces and docs/helpers.md all go by it.
type Helper struct {
	Name   string
	Params []Param
	// Result is nil for any number.
	Result   *Returned
	Callback *proof.Callback
	Effects  proof.Effects
	Traits   Traits

	// Only, unless empty, has the types of program that may call it. At, unless nil, has the hooks.
	Only    Types
	At      func(abi.Hook) bool
	Variant Variant

	// Func is nil for one that is absent. It is a func(call, ...) (uint64, error), with
	// a []byte for each of the row's buffers, of which there can be two.
	Func any
	// Native, unless nil, does in generated code what the function does, and leaves all unusual cases to it.
	Native func(*body)

	// These are for the manual: the cases that stay native if not all do, how it works here, and how it falls short.
	NativeFor, Note, Lacks string
}

// IsBuiltIn reports whether programs can call it without the host's supplying it.
func (h *Helper) IsBuiltIn() bool { return h != nil && h.Func != nil }

// Traits is a set of things that are true of a helper.
type Traits uint8

// The traits.
const (
	GPLOnly    Traits = 1 << iota
	Sleeps            // so the program must be sleepable
	Unverified        // the verifier lacks the rules for it
	onPacket          // it faults unless the program has a packet of a type that may call it
	resizes           // the same, and it moves that packet
	compares          // its result is an order, and never an error number
)

// invalidates is for a helper that may move the packet in Linux, and does not here.
const invalidates = proof.MovesPacket

// Has reports whether it has any of some traits.
func (h *Helper) Has(traits Traits) bool { return h.Traits&traits != 0 }

// AllEffects returns the Effects with those that the traits imply.
func (h *Helper) AllEffects() proof.Effects {
	if h.Has(resizes) {
		return h.Effects | proof.MovesPacket
	}
	return h.Effects
}

// A Variant gives some types of program other parameters.
type Variant struct {
	For    Types
	Params []Param
}

// Types is a set of types of program.
type Types uint64

// Has reports whether t is one of them.
func (s Types) Has(t ebpf.ProgramType) bool { return s>>t&1 != 0 }

// All yields them in order of number.
func (s Types) All(yield func(*abi.ProgramType) bool) {
	for t := ebpf.ProgramType(0); s>>t != 0; t++ {
		if s.Has(t) && !yield(abi.Program(t)) {
			return
		}
	}
}

const (
	xdp           Types = 1 << ebpf.XDP
	tc            Types = 1<<ebpf.SchedCLS | 1<<ebpf.SchedACT
	socketFilter  Types = 1 << ebpf.SocketFilter
	lwtIn         Types = 1 << ebpf.LWTIn
	lwtXmit       Types = 1 << ebpf.LWTXmit
	seg6Local     Types = 1 << ebpf.LWTSeg6Local
	flowDissector Types = 1 << ebpf.FlowDissector
	skSKB         Types = 1 << ebpf.SkSKB
	skMsg         Types = 1 << ebpf.SkMsg
	skLookup      Types = 1 << ebpf.SkLookup
	reuseport     Types = 1 << ebpf.SkReuseport
	sockOps       Types = 1 << ebpf.SockOps
	sockAddr      Types = 1 << ebpf.CGroupSockAddr
	sockopt       Types = 1 << ebpf.CGroupSockopt
	sysctl        Types = 1 << ebpf.CGroupSysctl
	cgroupSKB     Types = 1 << ebpf.CGroupSKB
	cgroupSock    Types = 1 << ebpf.CGroupSock
	cgroupDevice  Types = 1 << ebpf.CGroupDevice
	kprobe        Types = 1 << ebpf.Kprobe
	perfEvent     Types = 1 << ebpf.PerfEvent
	tracing       Types = 1 << ebpf.Tracing
	lsm           Types = 1 << ebpf.LSM
	syscall       Types = 1 << ebpf.Syscall
	structOps     Types = 1 << ebpf.StructOps
	lirc          Types = 1 << ebpf.LircMode2

	lwt          = lwtIn | 1<<ebpf.LWTOut | lwtXmit | seg6Local
	findsSockets = xdp | tc | cgroupSKB | sockAddr | skSKB
	network      = findsSockets | lwt | socketFilter | skMsg | skLookup | sockOps
	hasSockets   = network | flowDissector | tracing | lsm | syscall
	cgroups      = cgroupSKB | cgroupSock | cgroupDevice | sockAddr | sockOps | sockopt | sysctl
	tracers      = kprobe | 1<<ebpf.TracePoint | 1<<ebpf.RawTracepoint | 1<<ebpf.RawTracepointWritable | perfEvent | tracing | lsm | syscall
)

func connects(h abi.Hook) bool {
	return h.At(ebpf.AttachCGroupInet4Connect, ebpf.AttachCGroupInet6Connect)
}
func notGetsockopt(h abi.Hook) bool { return !h.At(ebpf.AttachCGroupGetsockopt) }
func iterates(h abi.Hook) bool      { return h.At(ebpf.AttachTraceIter) }
