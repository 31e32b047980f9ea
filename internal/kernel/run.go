// Package kernel is what Linux is to a running program: the context and packet
// that it is given, and the helpers that it calls. It is a client of the root
// package's host API, so the sandbox checks every pointer that a helper is passed.
//
// A program can write all of its context, so no bound is ever read back from
// there. Helpers charge the budget for any work that grows with their arguments.
package kernel

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/isa"
)

// A System is what the programs of one object share.
type System struct {
	Order  isa.ByteOrder
	CPUs   int
	Clock  func() time.Duration
	Random func() uint32
	Printk func(string)
	Routes []Route
}

// A Family is the types of program that take the same kind of input.
type Family uint8

// The families.
const (
	Plain       Family = iota // memory, with its length in r2
	ContextOnly               // a context that the caller supplies
	XDP                       // a packet, behind a struct xdp_md
	SKB                       // a packet, behind a struct __sk_buff
)

// FamilyOf returns the family of a type of program.
func FamilyOf(t ebpf.ProgramType) Family {
	switch t {
	case ebpf.UnspecifiedProgram:
		return Plain
	case ebpf.XDP:
		return XDP
	case ebpf.SchedCLS, ebpf.SchedACT, ebpf.SocketFilter, ebpf.CGroupSKB, ebpf.LWTIn, ebpf.LWTOut, ebpf.LWTXmit, ebpf.LWTSeg6Local:
		return SKB
	}
	return ContextOnly
}

// StartsAtNetworkHeader reports whether a type of program never sees a packet's link header.
func StartsAtNetworkHeader(t ebpf.ProgramType) bool {
	return FamilyOf(t) == SKB && t != ebpf.SchedCLS && t != ebpf.SchedACT && t != ebpf.SocketFilter
}

// A Program is a loaded program of some type.
type Program struct {
	*bpfvm.Program
	Type   ebpf.ProgramType
	Family Family
	System *System
	// Host is the public package's own.
	Host any
}

// Setup is what stays the same from run to run. The public RunOptions explains it.
type Setup struct {
	Context, Meta  []byte
	Memory         map[uint64][]byte
	CPU            int
	Task           Task
	HardwareAddr   [6]byte
	SkipLinkHeader bool
	Tunnel         *Tunnel
}

// A Run is the state of a program's runs, one at a time. Helpers find it through Call.Host.
type Run struct {
	*System
	Runner *bpfvm.Runner

	// What the last run left.
	Context   []byte
	Redirects []Redirect
	Tunnel    *Tunnel

	program  *Program
	setup    Setup
	memory   memory
	packet   packet
	moves    xdpMoves
	skb      skb
	template []byte // the context before a packet is put in it
	phase    phase

	// eventful is set by a run that has moved its packet or changed any of the
	// fields below. Other runs need no tidying, before or after.
	eventful     bool
	tailCalls    int
	lock         []byte
	reservations []reservation
	clonedBytes  int
	tunnel       Tunnel

	walkedBytes uint64 // of keys, in the calls of bpf_for_each_map_elem that are under way
	key         [8]byte
	scratch     []byte
}

func runOf(call *bpfvm.Call) *Run { return call.Host().(*Run) }

// Configure readies r to run p. It keeps the slices and maps of setup.
func (r *Run) Configure(p *Program, setup Setup) error {
	switch {
	case setup.CPU < 0 || setup.CPU >= p.System.CPUs:
		return fmt.Errorf("there is no CPU %d: the object was loaded for %d", setup.CPU, p.System.CPUs)
	case len(setup.Meta)%4 != 0 || len(setup.Meta) > xdpHeadroom:
		return fmt.Errorf("a packet's metadata must be a multiple of 4 bytes, up to %d, not %d", xdpHeadroom, len(setup.Meta))
	case len(setup.Meta) > 0 && p.Family != XDP && p.Type != ebpf.SchedCLS && p.Type != ebpf.SchedACT:
		return errors.New("only XDP and TC programs take a packet's metadata")
	case setup.SkipLinkHeader && p.Type != ebpf.SocketFilter && !StartsAtNetworkHeader(p.Type):
		return errors.New("only a socket filter can be made to skip the link header")
	case len(setup.Context) > 0 && p.Family == Plain:
		return errors.New("the program has no type, so it takes no context: say what type it is")
	}
	if r.program != p {
		r.System, r.program, r.Runner = p.System, p, p.NewRunner()
		r.Runner.SetHost(r)
	}
	setup.SkipLinkHeader = setup.SkipLinkHeader || StartsAtNetworkHeader(p.Type)
	r.setup = setup
	r.Runner.SetLane(uint32(setup.CPU))
	if p.Family == XDP || p.Family == SKB {
		r.setPacketContext()
	}
	r.phase, r.packet.hidesLead = idle, setup.SkipLinkHeader
	r.reset()
	return r.memory.set(setup.Memory, p.Family == ContextOnly)
}

// setPacketContext pads the caller's context, and fills in what every packet has alike.
func (r *Run) setPacketContext() {
	r.loadContext(r.setup.Context)
	ifindex := xdpIngressIfindex
	if r.program.Family == SKB {
		ifindex = skbIfindex
	}
	if r.field(ifindex) == 0 {
		r.setField(ifindex, loopback)
	}
	if r.program.Family == XDP {
		r.setField(xdpDataMeta, bpfvm.InputAddress)
	}
	r.template = append(r.template[:0], r.Context...)
}

// loopback is the interface on which Linux's test runs take place.
const loopback = 1

// loadContext makes the context a copy of supplied, padded to the type's size.
func (r *Run) loadContext(supplied []byte) {
	size := max(len(supplied), contextSizes[r.program.Type])
	if size == 0 {
		size = blankContextSize
	}
	r.Context = resize(r.Context, size)
	clear(r.Context[copy(r.Context, supplied):])
	r.Runner.SetContextData(r.Context)
}

// contextSizes has the sizes of the contexts that are one struct. That of a
// kprobe is the largest struct pt_regs of the common architectures.
var contextSizes = map[ebpf.ProgramType]int{
	ebpf.XDP: xdpSize, ebpf.SchedCLS: skbSize, ebpf.SchedACT: skbSize, ebpf.SocketFilter: skbSize, ebpf.CGroupSKB: skbSize,
	ebpf.LWTIn: skbSize, ebpf.LWTOut: skbSize, ebpf.LWTXmit: skbSize, ebpf.LWTSeg6Local: skbSize,
	ebpf.SkSKB: skbSize, ebpf.FlowDissector: skbSize, ebpf.Kprobe: 352, ebpf.PerfEvent: 368, ebpf.SockOps: 224,
	ebpf.CGroupSock: 80, ebpf.CGroupSockAddr: 72, ebpf.CGroupSockopt: 40, ebpf.CGroupSysctl: 8, ebpf.CGroupDevice: 12,
	ebpf.SkMsg: 80, ebpf.SkLookup: 72, ebpf.SkReuseport: 56,
}

// blankContextSize is how many zeros stand for any other context that the caller leaves out.
const blankContextSize = 2048

// resize returns n bytes, in buffer if they fit. Their contents are left over.
func resize(buffer []byte, n int) []byte {
	if buffer == nil || n > cap(buffer) {
		return make([]byte, n, max(n, 64))
	}
	return buffer[:n]
}

// A phase is where a Run stands.
type phase uint8

const (
	idle phase = iota
	running
	// poised is idle after an uneventful run on a bare XDP packet, which is the
	// commonest kind and the one that is most often timed.
	poised
)

var errRunning = errors.New("the Runner is in a run: use one for each goroutine, and Program.Run from a helper")

// Begin readies a run on a packet or a context, and returns what to give r.Runner.
func (r *Run) Begin(input []byte) ([]byte, error) {
	if r.phase == running {
		return nil, errRunning
	}
	if r.phase = running; r.eventful {
		r.reset()
	}
	r.packet.frame, r.packet.end = input, len(input)
	switch r.program.Family {
	case XDP:
		return r.beginXDP(), nil
	case SKB:
		return r.beginSKB(input), nil
	case ContextOnly:
		if len(input) == 0 {
			input = r.setup.Context
		}
		r.loadContext(input)
		r.packet = packet{}
		return r.memory.fresh(), nil
	}
	return input, nil
}

// End takes what r.Runner returned, and gives the program's result. However the
// run ended, it gives back whatever the program still holds.
func (r *Run) End(r0 uint64, err error) uint64 {
	r.phase = idle
	if r.eventful {
		r.unlock()
		for _, pending := range r.reservations {
			pending.stream.Discard(pending.position)
		}
		r.reservations = r.reservations[:0]
		r.settleRedirect(uint32(r0), err)
	} else if err == nil && r.program.Family == XDP && len(r.Context) == xdpSize && r.Order == isa.LittleEndian {
		r.phase = poised
	}
	if r.program.Type == ebpf.UnspecifiedProgram {
		return r0
	}
	return uint64(uint32(r0))
}

// BeginQuickly does Begin's work, if it reports true, and leaves the input as it
// is. It and EndQuickly are small enough to be inlined.
func (r *Run) BeginQuickly(packet []byte) bool {
	if r.phase != poised {
		return false
	}
	r.phase, r.packet.frame, r.packet.end = running, packet, len(packet)
	context := (*[xdpSize]byte)(r.Context)
	binary.LittleEndian.PutUint64(context[xdpData:], bpfvm.InputAddress|uint64(bpfvm.InputAddress+len(packet))<<32)
	*(*[xdpSize - xdpDataMeta]byte)(context[xdpDataMeta:]) = [xdpSize - xdpDataMeta]byte(r.template[xdpDataMeta:])
	return true
}

// EndQuickly does End's work after BeginQuickly and a run without a fault, if it
// reports true. Then only r0 and the packet's bytes differ from the run before.
func (r *Run) EndQuickly() bool {
	if !r.eventful {
		r.phase = poised
	}
	return !r.eventful
}

func (r *Run) reset() {
	r.eventful, r.tailCalls, r.clonedBytes, r.Redirects, r.Tunnel = false, 0, 0, r.Redirects[:0], r.setup.Tunnel
	r.packet.lead, r.packet.start, r.moves = 0, 0, xdpMoves{}
}

// Packet returns the packet as the last run left it, and the metadata before it.
func (r *Run) Packet() (data, meta []byte) {
	p := &r.packet
	if p.hidesLead {
		return p.frame[p.lead:p.end], nil
	}
	if p.lead < p.start {
		meta = p.frame[p.lead:p.start]
	}
	return p.data(), meta
}

// field returns the 32-bit field of the context at an offset.
func (r *Run) field(offset int) uint32 { return get32(r.Context[offset:], r.Order) }

func (r *Run) setField(offset int, value uint32) { put32(r.Context[offset:], value, r.Order) }
