package sandbox

import (
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Layout is what all runs of one module share. Only Closed changes after loading.
type Layout struct {
	// ID differs from that of every other module, and is not 0.
	ID     uint64
	Closed atomic.Bool

	// Platform is a compiler.Platform, or nil.
	Platform any

	Object  *object.Object
	Statics []Static // from FirstStaticSlot on
	Maps    []Map
	Helpers []*Helper

	// HelpersByID is what callx can reach by number.
	HelpersByID map[int32]*Helper
	// Callbacks holds the functions whose address is taken, by entry.
	Callbacks map[int]Frame

	Budget        uint64
	Depth         int // how many frames a run can need
	ContextInR1   bool
	ReadOnlyInput bool
	Hardened      bool
	// Jumps is set if its compiled code makes tail calls by jumping.
	Jumps bool
}

// Order returns the byte order in which the guest sees memory.
func (l *Layout) Order() isa.ByteOrder { return l.Object.ByteOrder }

// Static returns the module's own region in a slot, or nil.
func (l *Layout) Static(slot Slot) *Static {
	if index := uint64(slot - FirstStaticSlot); index < uint64(len(l.Statics)) {
		return &l.Statics[index]
	}
	return nil
}

// AddStatic gives the module one more region of its own, and returns its slot.
func (l *Layout) AddStatic(static Static) Slot {
	l.Statics = append(l.Statics, static)
	return l.FirstDynamicSlot() - 1
}

// FirstDynamicSlot returns the slot of a run's first dynamic region.
func (l *Layout) FirstDynamicSlot() Slot { return FirstStaticSlot + Slot(len(l.Statics)) }

// A Static is memory that keeps its address and size for the life of a module.
type Static struct {
	Name     string
	Data     []byte
	ReadOnly bool
	Constant bool // the host does not change it either
}

// A Frame says how a function uses its stack frame, which is zero at entry.
type Frame struct {
	// Exposed is set if the function uses r10 for anything but the base of a
	// plain load or store within the frame. Only then can a pointer to the frame
	// exist, so only then is the frame in the address space.
	Exposed bool
	// MayGoto is set if it has that instruction, and so an allowance for each call.
	MayGoto bool
	// Size is how many bytes below r10 can be reached.
	Size int16
}

// A Map is a host's map, as the sandbox sees it.
type Map struct {
	Host  any
	Array Array
	Finder
}

// A Finder finds the values of a map that is not an Array, unless Find is nil.
type Finder struct {
	Find      func(key []byte, cpu int) []byte
	KeySize   uint64
	ValueName string
	ReadOnly  bool
}

// Searchable returns the map that handle stands for, if the runtime can search it by itself.
func (l *Layout) Searchable(handle uint64) *Map {
	if index, ok := MapHandle.Index(handle); ok && index < len(l.Maps) {
		if m := &l.Maps[index]; m.Find != nil || m.Array.Entries > 0 {
			return m
		}
	}
	return nil
}

// An Array is a map whose values the runtime can find by itself. The zero Array
// stands for any other map.
type Array struct {
	Start                 uint64 // the guest address of the first value
	Stride, Entries, CPUs uint64
}

// Value returns the address of the value at key, or 0.
func (a *Array) Value(key, cpu uint64) uint64 {
	if key >= a.Entries {
		return 0
	}
	return a.Start + (min(cpu, a.CPUs-1)*a.Entries+key)*a.Stride
}

// A Helper is a host function. The root package's Helper explains the flags.
type Helper struct {
	Name string
	Func func(*Guest) (uint64, error)

	MovesInput, TailCalls, LooksUp bool
}
