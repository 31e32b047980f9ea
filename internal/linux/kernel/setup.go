// Package kernel is what Linux is to a running program: the context and packet
// that it is given, and the helpers that it calls. It is a client of the root
// package's host API, so the sandbox checks every pointer that a helper is passed.
//
// A program can write all of its context, so no bound is ever read back from
// there. Helpers charge the budget for any work that grows with their arguments.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Program is a loaded program of some type.
type Program struct {
	*bpfvm.Program
	abi.Hook
	Function *object.Function
	Family   abi.Family
	System   *System
	// Host is the public package's own.
	Host any

	entry   *compiler.AtomicEntry
	object  mapstore.Object
	context *abi.Struct // or nil
}

// Declare makes p the one of an object's programs.
func (p *Program) Declare(declared loader.Program) {
	kind := abi.Program(declared.Type)
	p.Hook, p.Function, p.Family, p.context = declared.Hook, declared.Function, kind.Family, kind.Context
}

// Object returns p as a program array holds it.
func (p *Program) Object() *mapstore.Object { return &p.object }

// Setup is what stays the same from run to run. The public RunOptions explains it.
type Setup struct {
	Context, Meta  []byte
	Memory         map[uint64][]byte
	CPU, Headroom  int
	Task           Task
	HardwareAddr   [6]byte
	SkipLinkHeader bool
	Tunnel         *Tunnel

	// Fields, unless nil, is the context by the names of its fields.
	Fields, Return   any
	Objects          []memory.Object
	Args             []any
	Cookie, Function uint64
	Mappings         []Mapping
	Counters         map[string]Counter
	Branches         [][2]uint64
	Sysctl           *Sysctl

	Socket              uint64
	Data, TunnelOptions []byte
	Transforms          []Transform
}

// A Run is the state of a program's runs, one at a time. Helpers find it through
// Call.Host, and their native bodies read and write it too.
type Run struct {
	*System
	// Result is that of the last run.
	Result Result

	runner  *bpfvm.Runner
	machine *sandbox.Machine // the runner's
	finish  func(*compiler.Entry, *sandbox.Machine) (uint64, error)

	program *Program
	// These two repeat the program's, to save a load.
	entry  *compiler.AtomicEntry
	family abi.Family

	setup    Setup
	packet   packet
	moves    xdpMoves
	skb      skb
	context  []byte
	template []byte // the context before a packet is put in it
	// xdp is the context again, and xdpRest what it starts as after the packet's bounds, if the run is direct.
	xdp     *[abi.XDPSize]byte
	xdpRest [abi.XDPSize - abi.XDPDataMeta]byte
	phase   phase
	direct  bool // whether the setup lets compiled code be entered on a packet directly
	batch   batch
	random  uint64 // the state of its own generator, or 0 if the System has one

	lock         *atomic.Uint32
	reservations []reservation

	// dirty is set by a run that has moved its packet or changed any of the
	// fields below. Other runs need no tidying, before or after.
	dirty       bool
	hasState    bool // whether transient is in use
	destination destination
	tunnel      Tunnel
	tunnelFlags uint64
	transient   transient

	// memory holds what the setup has put in the kernel and the process, and window is the input that repeats some of it.
	memory  memory.Builder
	window  []byte
	hasTask bool // whether the current one is in memory
	// These are addresses, or 0: of the run's own socket, and of the registers of a system call.
	ownSocket, userRegisters uint64
	arguments                int  // how many the traced function has, or -1
	shown                    span // of the setup's Data
	expiry                   expiry

	walkedBytes uint64 // of keys, in the calls of bpf_for_each_map_elem that are under way
	key         [8]byte
	scratch     []byte
}

// NativeHost implements sandbox.NativeHost.
func (r *Run) NativeHost() sandbox.Pointer { return sandbox.Pointer(r) }

// Drive implements compiler.Driver.
func (r *Run) Drive(m *sandbox.Machine, finish func(*compiler.Entry, *sandbox.Machine) (uint64, error)) {
	r.machine, r.finish = m, finish
}

// Configure readies r to run p. It keeps the slices and maps of setup.
func (r *Run) Configure(p *Program, setup Setup) error {
	kind := abi.Program(p.Type)
	switch {
	case setup.CPU < 0 || setup.CPU >= p.System.CPUs:
		return fmt.Errorf("there is no CPU %d: the object was loaded for %d", setup.CPU, p.System.CPUs)
	case len(setup.Meta)%4 != 0 || len(setup.Meta) > xdpHeadroom:
		return fmt.Errorf("a packet's metadata must be a multiple of 4 bytes, up to %d, not %d", xdpHeadroom, len(setup.Meta))
	case len(setup.Meta) > 0 && !kind.Has(abi.HasMetadata):
		return errors.New("only XDP and TC programs take a packet's metadata")
	case setup.Headroom < 0 || setup.Headroom > sandbox.MaxRegionSize:
		return fmt.Errorf("there cannot be %d bytes of headroom", setup.Headroom)
	case setup.Headroom > 0 && !p.Family.HasPacket():
		return errors.New("only a program that is given a packet takes headroom")
	case setup.SkipLinkHeader && p.Type != ebpf.SocketFilter && !kind.Has(abi.AtNetworkHeader):
		return errors.New("only a socket filter can be made to skip the link header")
	case (len(setup.Context) > 0 || setup.Fields != nil) && p.Family == abi.Plain:
		return errors.New("the program has no type, so it takes no context: say what type it is")
	case setup.Data != nil && !kind.Has(abi.TakesData):
		return fmt.Errorf("a program of type %s takes no data beside its input", kind.Name())
	}
	if r.program != p {
		r.System, r.program, r.runner = p.System, p, p.NewRunner()
		r.entry, r.family, r.random = p.entry, p.Family, 0
		if r.runner.SetHost(r); r.Random == nil {
			r.random = rand.Uint64() | 1
		}
	}
	setup.SkipLinkHeader = setup.SkipLinkHeader || kind.Has(abi.AtNetworkHeader)
	r.setup, r.machine.Meta = setup, uint64(len(setup.Meta))
	if err := r.build(); err != nil {
		return err
	}
	r.runner.SetLane(uint32(setup.CPU))
	if p.Family.HasPacket() {
		r.setPacketContext()
	}
	r.phase, r.packet.hidesLead = idle, setup.SkipLinkHeader
	r.reset()
	r.chooseEntry()
	return nil
}

// build lays out the objects that the setup describes.
func (r *Run) build() error {
	s := &r.setup
	r.arguments, r.userRegisters = -1, 0
	if err := cmp.Or(r.setMemory(), r.chooseSocket()); err != nil {
		return err
	}
	// A task that nothing else could lead to can wait until the program asks for it.
	if r.hasTask = s.Task.Fields != nil || s.Task.Address != 0; r.hasTask {
		if err := r.buildTask(&s.Task); err != nil && s.Task.Fields != nil {
			return err
		}
	}
	if err := r.buildContext(); err != nil {
		return err
	}
	r.memory.Publish()
	return nil
}

// resize returns n bytes, in buffer if they fit. Their contents are left over.
func resize(buffer []byte, n int) []byte {
	if buffer == nil || n > cap(buffer) {
		return make([]byte, n, max(n, 64))
	}
	return buffer[:n]
}

// SetTrace is bpfvm.Runner.SetTrace.
func (r *Run) SetTrace(trace func(*bpfvm.Step)) {
	r.runner.SetTrace(trace)
	if r.chooseEntry(); r.phase == clean {
		r.phase = idle
	}
}

func (r *Run) chooseEntry() {
	r.direct = r.machine.Observer == nil && r.Order == isa.LittleEndian && len(r.setup.Meta) == 0 &&
		(r.family == abi.SKB || r.family == abi.XDP && len(r.context) == abi.XDPSize)
	if r.xdp = nil; r.direct && r.family == abi.XDP {
		r.xdp = (*[abi.XDPSize]byte)(r.context)
		copy(r.xdpRest[:], r.template[abi.XDPDataMeta:])
	}
}

// field returns the 32-bit field of the context at an offset.
func (r *Run) field(offset int) uint32 { return get32(r.context[offset:], r.Order) }

func (r *Run) setField(offset int, value uint32) { put32(r.context[offset:], value, r.Order) }
