package kernel

import (
	"math"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

// This file has the words in which the table gives parameters and results.

// A Param is one of a helper's parameters. The compiler takes it that a helper touches
// no memory but what these say, so one that misleads it is a hole in the sandbox.
type Param struct {
	Name string
	// Arg is what the verifier asks, less the Check that it makes from the next three fields.
	proof.Arg
	Maps    []ebpf.MapType // that it may be
	Changes bool           // the map
	Struct  string         // of the kernel's that it points to, or AnySocket
	// Followed is set if the helper may reach memory anywhere on its account.
	Followed bool

	shown    notation
	mask     uint64 // the bits of a size that count
	anyTable bool   // a run lets it be any map that has keys
}

// A notation is how a trace shows an argument, unless it is the context or a map.
type notation uint8

const (
	asHex notation = iota
	asInt32
	asUint32
	asAddress
	asBytes
	asText
)

// fixedSize returns how many bytes p points to, unless an argument says that or the map is not known.
func (p *Param) fixedSize(m *Map) (n uint64, known bool) {
	switch {
	case p.Kind == proof.ArgKey && m != nil:
		return uint64(m.KeySize), true
	case p.Kind == proof.ArgValue && m != nil:
		return uint64(m.ValueSize), true
	case p.Kind == proof.ArgMemory && p.Type != nil:
		return uint64(p.Type.Size), true
	case p.Kind == proof.ArgLock:
		return mapstore.LockSize, true
	case p.Kind == proof.ArgIterator:
		return iteratorSize, true
	case p.Kind == proof.ArgDynptr:
		return dynptrSize, true
	case p.Kind == proof.ArgTimer:
		return mapstore.TokenSize, true
	}
	return 0, false
}

func (p *Param) isWritten() bool {
	return p.Flags&(written|proof.Creates|proof.Releases) != 0 || p.Kind == proof.ArgLock || p.Kind == proof.ArgIterator || p.Kind == proof.ArgTimer
}

func takes(params ...Param) []Param { return params }

func param(name string, kind proof.ArgKind, shown notation) Param {
	return Param{Name: name, Arg: proof.Arg{Kind: kind}, shown: shown}
}

// A privileged program may pass a pointer for a number.
func i32(name string) Param       { return param(name, proof.ArgAnything, asInt32) }
func u32(name string) Param       { return param(name, proof.ArgAnything, asUint32) }
func word(name string) Param      { return param(name, proof.ArgAnything, asHex) }
func unchecked(name string) Param { return param(name, proof.ArgUnused, asHex) }
func constant(p Param) Param      { return param(p.Name, proof.ArgConstant, p.shown) }

// These three point to as many bytes as the next argument says, unless they are given a size.
func in(name string) Param    { return param(name, proof.ArgMemory, asBytes) }
func out(name string) Param   { return param(name, proof.ArgMemory, asAddress).with(written) }
func inOut(name string) Param { return in(name).with(written) }

func str(name string) Param { return param(name, proof.ArgString, asText) }

// integer points to a number that the helper sets.
func integer(name string, size int) Param { return out(name).with(proof.Aligned).ofSize(size) }

// address is a number that the helper follows, and format is text that tells it to follow others.
func address(name string) Param {
	return Param{Name: name, Arg: proof.Arg{Kind: proof.ArgAnything}, shown: asAddress, Followed: true}
}

func format(p Param) Param { return Param{Name: p.Name, Arg: p.Arg, shown: asText, Followed: true} }

func mapOf(types ...ebpf.MapType) Param {
	return Param{Name: "map", Arg: proof.Arg{Kind: proof.ArgMap}, Maps: types}
}

func tableOf(types []ebpf.MapType) Param {
	p := mapOf(types...)
	p.anyTable = true
	return p
}

func changed(p Param) Param {
	p.Changes = true
	return p
}

// AnySocket stands for each of the structs that a socket can be.
const AnySocket = "a socket"

func pointerTo(name, kernelStruct string) Param {
	return Param{Name: name, Arg: proof.Arg{Kind: proof.ArgObject}, Struct: kernelStruct, shown: asAddress}
}

const written, orNull, orPacket = proof.Written, proof.OrNull, proof.OrPacket

func (p Param) with(flags proof.ArgFlags) Param {
	p.Flags |= flags
	return p
}

func (p Param) named(name string) Param {
	p.Name = name
	return p
}

func (p Param) of64() Param {
	p.mask = math.MaxUint64
	return p
}

func (p Param) of(t *proof.Type) Param {
	p.Type = t
	return p
}

func (p Param) ofSize(size int) Param        { return p.of(&proof.Type{Name: "the argument", Size: size}) }
func (p Param) creates(t *proof.Type) Param  { return p.of(t).with(proof.Creates) }
func (p Param) releases(t *proof.Type) Param { return p.of(t).with(proof.Releases) }

var (
	ctx         = param("ctx", proof.ArgContext, asAddress)
	flags       = word("flags")
	size        = Param{Name: "size", Arg: proof.Arg{Kind: proof.ArgSize}, shown: asUint32, mask: math.MaxUint32}
	size0       = size.with(proof.OrZero)
	mapKey      = param("key", proof.ArgKey, asBytes)
	mapValue    = param("value", proof.ArgValue, asBytes)
	poppedValue = param("value", proof.ArgValue, asAddress).with(written)
	firstValue  = param("value", proof.ArgValue, asAddress).with(orNull)
	aLock       = param("lock", proof.ArgLock, asAddress)
	timer       = param("timer", proof.ArgTimer, asAddress)
	handler     = param("callback", proof.ArgHandler, asAddress)
	callback    = param("callback", proof.ArgCallback, asAddress)
	closure     = param("data", proof.ArgStack, asAddress).with(orNull)
	dynptr      = param("dynptr", proof.ArgDynptr, asAddress)
	iterator    = param("iterator", proof.ArgIterator, asAddress)
	record      = param("record", proof.ArgRecord, asAddress).releases(ringRecord)

	head          = inOut("head").ofSize(mapstore.TokenSize)
	typedPointer  = Param{Name: "ptr", Arg: proof.Arg{Kind: proof.ArgMemory}, shown: asBytes, Followed: true}
	changedDynptr = dynptr.with(written)

	socket, task  = pointerTo("sk", AnySocket), pointerTo("task", "task_struct")
	inode, cgroup = pointerTo("inode", "inode"), pointerTo("cgroup", "cgroup")

	perfMap, ringMap  = mapOf(ebpf.PerfEventArray), mapOf(ebpf.RingBuf)
	sockMap, sockHash = mapOf(ebpf.SockMap), mapOf(ebpf.SockHash)

	iterableMaps = []ebpf.MapType{ebpf.Hash, ebpf.Array, ebpf.PerCPUHash, ebpf.PerCPUArray, ebpf.LRUHash, ebpf.LRUCPUHash}
	writableMaps = slices.Concat(iterableMaps, []ebpf.MapType{ebpf.LPMTrie, ebpf.SockMap, ebpf.SockHash})
	readableMaps = slices.Concat(writableMaps, []ebpf.MapType{ebpf.ArrayOfMaps, ebpf.HashOfMaps, ebpf.DevMap, ebpf.DevMapHash, ebpf.XSKMap})

	ringRecord   = &proof.Type{Name: "a ring buffer's record", ReleasedBy: "bpf_ringbuf_submit or bpf_ringbuf_discard"}
	ringDynptr   = &proof.Type{Name: "a ring buffer's dynptr", ReleasedBy: "bpf_ringbuf_submit_dynptr or bpf_ringbuf_discard_dynptr"}
	memoryDynptr = &proof.Type{Name: "a dynptr"}
	numIterator  = &proof.Type{Name: "an iterator", ReleasedBy: "bpf_iter_num_destroy"}
)

// callsBack is for a function that returns 0 to go on, or 1 to stop.
func callsBack(counted bool, params ...proof.Param) *proof.Callback {
	return &proof.Callback{Params: params, Returns: proof.Returns{Max: 1, Width: isa.Width32}, Counted: counted}
}

// Returned is what a helper returns. The Type of an Object is left for the verifier to make from To or Struct.
type Returned struct {
	proof.Shape
	Derived proof.Derivation
	To      abi.Pointee
	Struct  string

	found bool // a socket that the helper finds, rather than one that it is given
}

var (
	nothing     = &Returned{}
	found       = &Returned{Derived: proof.FromLookup}
	upToSize    = &Returned{Derived: proof.UpToSize}
	aValue      = &Returned{Derived: proof.MapValue}
	valueOrNull = &Returned{Derived: proof.MapValue, Shape: proof.Shape{MaybeNull: true}}
	// A machine's own count would give a tighter bound.
	cpuNumber  = &Returned{Shape: proof.NumberIn(bounds.Unsigned(0, abi.MaxCPUs-1))}
	nextNumber = &Returned{Derived: proof.NextItem, Shape: proof.Shape{Kind: proof.Memory, Type: &proof.Type{Name: "an iterator's item", Size: 4, ReadOnly: true}}}

	aSlice = sizedMemory(&proof.Type{Name: "a slice of a dynptr"})
	// someMemory is a pointer whose size depends on the call.
	someMemory = &Returned{Shape: proof.Shape{Kind: proof.Memory, MaybeNull: true}}
	// anObject is a pointer whose type depends on the call.
	anObject = &Returned{Shape: objectOrNull}

	objectOrNull = proof.Shape{Kind: proof.Object, MaybeNull: true}
)

func sizedMemory(t *proof.Type) *Returned {
	return &Returned{Derived: proof.SizedByArg, Shape: proof.Shape{Kind: proof.Memory, Type: t, MaybeNull: true}}
}

func aStruct(name string) *Returned {
	return &Returned{Shape: proof.Shape{Kind: proof.Object}, Struct: name}
}
func structOrNull(name string) *Returned { return &Returned{Shape: objectOrNull, Struct: name} }
func aSocket(to abi.Pointee) *Returned   { return &Returned{Shape: objectOrNull, To: to} }

func foundSocket(to abi.Pointee) *Returned {
	return &Returned{Shape: objectOrNull, To: to, found: true}
}

// These two give another view of the socket that is the argument.
func castTo(name string) *Returned {
	return &Returned{Shape: objectOrNull, Derived: proof.SameObject, Struct: name}
}

func sameSocket(to abi.Pointee) *Returned {
	return &Returned{Shape: objectOrNull, Derived: proof.SameObject, To: to}
}

// lends reports whether the result is null, a map's handle, or a pointer to memory or to a socket that the helper has found.
func (r *Returned) lends() bool {
	return r != nil && (r.found || r.Derived == proof.FromLookup || r.Derived == proof.MapValue || r.Type == ringRecord)
}
