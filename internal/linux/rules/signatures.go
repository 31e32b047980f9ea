package rules

import (
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the vocabulary of the tables in helpers.go.

// A helper is a row of the table of helpers.
type helper struct {
	proof.Contract
	gpl          bool
	kernelResult string // the struct that the result points to
	// adapt, unless nil, changes the contract to suit a type of program.
	adapt func(*programRules, *proof.Contract)
}

// takes returns a helper that returns any number.
func takes(args ...proof.Arg) helper {
	return helper{Contract: proof.Contract{Args: args, Result: proof.AnyNumber()}}
}

func (h helper) gives(result proof.Shape, how proof.Derivation) helper {
	h.Result, h.Derived = result, how
	return h
}

func (h helper) void() helper     { return h.gives(proof.Shape{}, proof.Independent) }
func (h helper) upToSize() helper { return h.gives(proof.Shape{}, proof.UpToSize) }

func (h helper) does(effects proof.Effects) helper {
	h.Effects |= effects
	return h
}

func (h helper) moves() helper { return h.does(proof.MovesPacket) }

func (h helper) gplOnly() helper {
	h.gpl = true
	return h
}

func (h helper) givesKernel(name string, maybeNull bool, how proof.Derivation) helper {
	h.kernelResult = name
	return h.gives(proof.Shape{Kind: proof.Object, MaybeNull: maybeNull}, how)
}

// callsBack makes the helper call a function that returns 0 to go on, or 1 to stop.
func (h helper) callsBack(counted bool, params ...proof.Param) helper {
	h.Callback = &proof.Callback{Params: params, Returns: proof.Returns{Max: 1, Width: isa.Width32}, Counted: counted}
	return h
}

func (h helper) adapted(adapt func(*programRules, *proof.Contract)) helper {
	h.adapt = adapt
	return h
}

var (
	num      = proof.Arg{Kind: proof.ArgAnything} // a privileged program may pass a pointer for a number
	constant = proof.Arg{Kind: proof.ArgConstant}
	ctx      = proof.Arg{Kind: proof.ArgContext}
	key      = proof.Arg{Kind: proof.ArgKey}
	value    = proof.Arg{Kind: proof.ArgValue}
	in       = proof.Arg{Kind: proof.ArgMemory}
	out      = with(in, proof.Written)
	inPacket = with(in, proof.OrPacket)
	size     = proof.Arg{Kind: proof.ArgSize}
	size0    = with(size, proof.OrZero)
	str      = proof.Arg{Kind: proof.ArgString}
	lock     = proof.Arg{Kind: proof.ArgLock}
	timer    = proof.Arg{Kind: proof.ArgTimer}
	callback = proof.Arg{Kind: proof.ArgCallback}
	closure  = proof.Arg{Kind: proof.ArgStack, Flags: proof.OrNull}
	dynptr   = proof.Arg{Kind: proof.ArgDynptr}
	iterator = proof.Arg{Kind: proof.ArgIterator}

	perfMap  = mapOf(ebpf.PerfEventArray)
	ringMap  = mapOf(ebpf.RingBuf)
	sockMap  = mapOf(ebpf.SockMap)
	sockHash = mapOf(ebpf.SockHash)

	socket = pointerTo("a socket", fullSocket.Name, commonSocket.Name, tcpSocket.Name, xdpSocket.Name,
		"a struct sock", "a struct sock_common", "a struct tcp_sock", "a struct tcp6_sock", "a struct udp6_sock", "a struct unix_sock",
		"a struct inet_sock", "a struct request_sock", "a struct tcp_request_sock", "a struct tcp_timewait_sock", "a struct mptcp_sock")
	task   = kernelStruct("task_struct")
	record = proof.Arg{Kind: proof.ArgRecord, Flags: proof.Releases, Check: only(ringRecord)}

	errorNumber = proof.NumberIn(bounds.Signed(-4095, 0))

	ringRecord   = &proof.Type{Name: "a ring buffer's record", ReleasedBy: "bpf_ringbuf_submit or bpf_ringbuf_discard"}
	ringDynptr   = &proof.Type{Name: "a ring buffer's dynptr", ReleasedBy: "bpf_ringbuf_submit_dynptr or bpf_ringbuf_discard_dynptr"}
	memoryDynptr = &proof.Type{Name: "a dynptr"}
	numIterator  = &proof.Type{Name: "an iterator", ReleasedBy: "bpf_iter_num_destroy"}
)

func with(arg proof.Arg, flags proof.ArgFlags) proof.Arg {
	arg.Flags |= flags
	return arg
}

// fixed gives a memory argument a size.
func fixed(arg proof.Arg, size int) proof.Arg {
	arg.Type = &proof.Type{Name: "the argument", Size: size}
	return arg
}

// integer is a pointer to a number that the helper sets.
func integer(size int) proof.Arg { return fixed(with(out, proof.Aligned), size) }

func creates(arg proof.Arg, t *proof.Type) proof.Arg {
	arg.Type = t
	return with(arg, proof.Creates)
}

func releases(arg proof.Arg, t *proof.Type) proof.Arg {
	arg.Check = only(t)
	return with(arg, proof.Releases)
}

func only(wanted *proof.Type) func(*proof.Type) *proof.Refusal {
	return pointerTo(wanted.Name, wanted.Name).Check
}

// pointerTo is an argument that points to a type with one of some names.
func pointerTo(wanted string, names ...string) proof.Arg {
	return proof.Arg{Kind: proof.ArgObject, Check: func(t *proof.Type) *proof.Refusal {
		if slices.Contains(names, t.Name) {
			return nil
		}
		if t.Movable {
			return proof.NotModelled("", "the verifier cannot tell whether %s starts with %s", t.Name, wanted)
		}
		return proof.Refuse("pass the pointer that you were given for it", "it must point to %s, but points to %s", wanted, t.Name)
	}}
}

func kernelStruct(name string) proof.Arg { return pointerTo("a struct "+name, "a struct "+name) }

func memory(t *proof.Type) proof.Shape { return proof.Shape{Kind: proof.Memory, Type: t} }
