package sandbox

import (
	"context"
	"fmt"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/observe/counters"
	"github.com/bpfvm/bpfvm/isa"
)

// MayGotoAllowance is how often may_goto falls through in one call of a function, as in Linux.
const MayGotoAllowance = 8 << 20

// The sites that are not in any code.
const (
	Finished   = 0 // the function that was entered has returned
	HandedOver = 1 // the run has jumped to the Chain's Current machine
)

// State is the part of a Machine that generated code reads and writes.
type State struct {
	// Fuel is how many more instructions may run before the engine must call
	// Refuel. It goes negative by what has run beyond that.
	Fuel  int64
	Depth uint64 // of the running function; 0 for a program's entry

	// Windows repeats the regions of the input and the context, by slot.
	Windows [FirstFrameSlot]Window
	// Table is the address of the region table.
	Table, TableLen uint64
	// Maps is the address of the list of added maps, and Chain that of the Chain.
	Maps, MapsLen, Chain uint64
	// NativeHost is the address of what the native bodies of helpers know of the Host.
	NativeHost uint64

	// TailCalls counts those that the run has made, in either way.
	TailCalls uint64
	// MayGotoLeft is the running function's. One that has a may_goto sets it, and puts its caller's back.
	MayGotoLeft uint64
	CPU         uint64
	// Returning is set by a helper whose result is to be its caller's too.
	Returning uint64

	// Site is where compiled code has returned to Go, until Go has taken note. Code
	// that has finished leaves it Finished. Kept holds a register that Go needs back.
	Site, Kept uint64

	// Decoy is where hardened code aims an access that fails its check, in case
	// the processor runs on past the check. It stays zero.
	Decoy uint64

	// Registers holds r0 to r10 for the interpreter, and arguments and results
	// for compiled code. The rest stay zero, for the interpreter to read.
	Registers [16]uint64

	// Meta is how many bytes of the input a PacketProbe skips, up to MaxMeta. The host sets it between runs.
	Meta uint64
}

// A Window is a region whose size varies, in the form that is fastest to check.
type Window struct {
	Host uint64
	// Limits counts, by SizeClass, the offsets at which an access fits. One
	// unsigned comparison then checks both of its ends.
	Limits [4]uint64
}

func (w *Window) set(data []byte) {
	n := len(data)
	w.Host = uint64(HostAddress(data))
	w.Limits[0], w.Limits[1], w.Limits[2], w.Limits[3] = uint64(n), uint64(max(n-1, 0)), uint64(max(n-3, 0)), uint64(max(n-7, 0))
}

// SizeClass returns 0, 1, 2 or 3 for an access of 1, 2, 4 or 8 bytes.
func SizeClass(width isa.Width) int { return bits.TrailingZeros8(uint8(width / 8)) }

// An Engine runs a module's code.
type Engine interface {
	// Call runs the callback at entry, at the machine's depth, on the arguments in its registers.
	Call(m *Machine, entry int) (uint64, error)
}

// A Place is an instruction of some module.
type Place struct {
	Object *object.Object
	Index  int
}

// A Machine is everything that one run changes. It serves one run at a time, and
// many in turn without allocating.
type Machine struct {
	*State
	Layout  *Layout
	Scratch []byte

	// Running is set from Attach to End.
	Running bool
	// Engine is the engine that is running, for helpers that call back.
	Engine Engine
	// Trail is the call stack of a fault, innermost first. Engines add to it as they unwind.
	Trail []Place
	// Host is the host's own value for the run.
	Host any
	// Observer, if set, has runs interpreted one instruction at a time.
	Observer Observer
	// Tally is where an interpreter that counts instructions keeps this machine's counts.
	Tally *counters.Tally

	frames       []byte
	regions      []Region
	firstDynamic int // the slot
	dynamic      map[regionKey]Slot
	maps         []AddedMap
	held         [FewMaps]AddedMap
	holding      bool   // whether held has any
	chain        *Chain // or nil, if no run on this machine can jump

	budget  uint64 // the layout's, or in a tail call the first program's
	reserve uint64 // the budget that is not yet Fuel
	ctx     context.Context
	done    <-chan struct{}

	guest   Guest
	helper  *Helper // the one that is running
	stop    error   // ends the run whatever the running helper returns
	waiting int     // how many runs are, for this one
	probed  [8]byte // what a Prober fills, which on Go's stack would escape
}

// A NativeHost is a Host that the native bodies of helpers work on.
type NativeHost interface{ NativeHost() Pointer }

// A NativeMap is likewise the host's own part of a map.
type NativeMap interface{ NativeMap() Pointer }

// SetHost sets Host and NativeHost.
func (m *Machine) SetHost(host any) {
	m.Host, m.NativeHost = host, 0
	if native, ok := host.(NativeHost); ok {
		m.NativeHost = Address(native.NativeHost())
	}
}

// NewMachine returns a machine with scratch bytes of memory for its engine.
func NewMachine(layout *Layout, scratch int) *Machine {
	m := &Machine{Layout: layout, firstDynamic: int(layout.FirstDynamicSlot())}
	m.guest.machine = m
	m.allocate(scratch)
	m.resetBudget()
	m.regions = make([]Region, m.firstDynamic, m.firstDynamic+FewDynamic)
	m.regions[InputSlot].Name, m.regions[ContextSlot].Name = "input", "context"
	if layout.ContextInR1 {
		m.regions[InputSlot].Name = "packet"
	}
	for depth := range layout.Depth {
		m.regions[FrameSlot(depth)].set(m.Frame(depth)[:0], false)
	}
	for i, static := range layout.Statics {
		region := &m.regions[int(FirstStaticSlot)+i]
		region.set(static.Data, static.ReadOnly)
		region.Name = static.Name
	}
	m.maps = make([]AddedMap, 0, FewMaps)
	m.publishRegions()
	m.publishMaps()
	if layout.Jumps {
		m.join(&Chain{origin: m})
	}
	return m
}

// Begin readies the machine for a run on input, which has at most MaxRegionSize bytes.
func (m *Machine) Begin(input []byte) {
	m.Fuel = m.Layout.FirstFuel()
	m.Windows[InputSlot].set(input)
	m.Attach(input)
}

// Show tells compiled code where its input is, and returns the State to enter it with.
func (m *Machine) Show(input []byte) *State {
	s := m.State
	s.Windows[InputSlot].Host, s.Windows[InputSlot].Limits[0] = uint64(HostAddress(input)), uint64(len(input))
	return s
}

// Attach is Begin for compiled code, which sets for itself the words of State that it uses.
// It can wait until that code consults the region table or returns to Go. A run that does
// neither needs no End either.
func (m *Machine) Attach(input []byte) {
	m.regions[InputSlot].set(input, m.Layout.ReadOnlyInput)
	m.Running = true
}

// Reattach is Detach and then Attach, for a host that leaves out the Detach after its runs
// and sets Running only before it has Go serve the code.
func (m *Machine) Reattach(input []byte) {
	s := m.State
	s.TableLen, s.MapsLen, s.TailCalls = uint64(m.firstDynamic), 0, 0
	m.regions[InputSlot].set(input, false)
}

// End takes back what the run was given.
func (m *Machine) End() {
	m.recall()
	m.resetBudget()
	m.Detach()
}

// Detach is End for a run that never returned to Go. What it was lent stays
// reachable until later runs overwrite it, but is out of the address space.
func (m *Machine) Detach() {
	m.regions[InputSlot].set(nil, true)
	m.Running, m.TableLen, m.MapsLen, m.TailCalls = false, uint64(m.firstDynamic), 0, 0
}

func (m *Machine) resetBudget() {
	m.budget, m.reserve = m.Layout.Budget, m.Layout.Budget-uint64(m.Layout.FirstFuel())
}

// Abandon clears what a run that did not finish left behind.
func (m *Machine) Abandon() {
	for depth := range m.Layout.Depth {
		m.LeaveFrame(depth)
	}
	m.Depth, m.Returning = 0, 0
	m.Trail, m.helper, m.stop = m.Trail[:0], nil, nil
}

// Unwind adds the instruction at index to the call stack of a fault.
func (m *Machine) Unwind(index int) { m.Trail = append(m.Trail, Place{m.Layout.Object, index}) }

// Arguments returns r1 and r2 at a program's entry.
func (m *Machine) Arguments() (r1, r2 uint64) {
	if m.Layout.ContextInR1 {
		return ContextSlot.Start(), 0
	}
	return InputSlot.Start(), m.Windows[InputSlot].Limits[0]
}

// Input returns the input as it is now.
func (m *Machine) Input() []byte { return m.regions[InputSlot].bytes() }

func (m *Machine) setInput(input []byte) {
	m.regions[InputSlot].set(input, m.Layout.ReadOnlyInput)
	m.Windows[InputSlot].set(input)
}

// ContextBytes returns the context.
func (m *Machine) ContextBytes() []byte { return m.regions[ContextSlot].bytes() }

// SetContextBytes sets the context of later runs. Bytes past MaxRegionSize are out of reach.
func (m *Machine) SetContextBytes(data []byte) {
	data = data[:min(len(data), MaxRegionSize)]
	m.regions[ContextSlot].set(data, false)
	m.Windows[ContextSlot].set(data)
}

// CheckSize refuses memory that is too large for a region.
func CheckSize(what string, data []byte) error {
	if uint64(len(data)) > MaxRegionSize {
		return fmt.Errorf("%s has %d bytes, but a program can be given at most %d in one piece", what, len(data), MaxRegionSize)
	}
	return nil
}

// Frame returns the stack frame at a call depth.
func (m *Machine) Frame(depth int) *[FrameSize]byte {
	return (*[FrameSize]byte)(m.frames[depth*FrameSize:])
}

// EnterFrame readies the frame at depth for a function.
func (m *Machine) EnterFrame(depth int, frame Frame) {
	if frame.Size > 0 {
		clear(m.Frame(depth)[FrameSize-frame.Size:])
	}
	if frame.Exposed {
		m.MapFrame(depth)
	}
}

// MapFrame puts the frame at depth in the address space.
func (m *Machine) MapFrame(depth int) {
	region := &m.regions[FrameSlot(depth)]
	region.Readable, region.Writable = FrameSize, FrameSize
}

// LeaveFrame takes the frame at depth out of the address space.
func (m *Machine) LeaveFrame(depth int) {
	region := &m.regions[FrameSlot(depth)]
	region.Readable, region.Writable = 0, 0
}
