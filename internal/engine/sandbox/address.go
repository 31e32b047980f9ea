// Package sandbox is the machine that both engines run on: the guest's address
// space, its budget, and its way out to helpers. Every fault is decided and
// worded here, which is why the engines agree on them.
package sandbox

// A Slot is the part of the guest's address space that holds one region.
//
// Slots are far larger than regions. A pointer plus any scaled 32-bit index
// therefore cannot reach another region, which the compiler relies on to tell
// regions apart.
type Slot uint64

// The slots. Input comes first so that its addresses fit in the 32-bit fields
// of Linux's packet contexts. A module's own regions follow the frames, and
// memory that helpers lend follows those.
const (
	InputSlot Slot = iota
	ContextSlot
	FirstFrameSlot
	FirstStaticSlot = FirstFrameSlot + MaxDepth
)

const (
	// SlotShift is how far an address is shifted to give its slot.
	SlotShift = 40
	// Origin is where a region starts within its slot. It keeps null unmapped.
	Origin = 0x1000_0000
	// MaxRegionSize keeps the end of the input below 2³².
	MaxRegionSize = 1<<31 - 1

	// MaxStatics keeps every slot in use far below the handles.
	MaxStatics = 1 << 20

	// FrameSize is the size of each function's stack frame.
	FrameSize = 512
	// MaxDepth is how many frames may be live. Linux allows 8, but forbids recursion.
	MaxDepth = 64
)

// Start returns the address of the first byte of the slot's region.
func (s Slot) Start() uint64 { return uint64(s)<<SlotShift + Origin }

// IsFrame reports whether the slot is that of a stack frame.
func (s Slot) IsFrame() bool { return FirstFrameSlot <= s && s < FirstStaticSlot }

// NearestSlot returns the slot whose region starts closest to address. An access
// can only succeed there, and that is the region which a fault names.
func NearestSlot(address uint64) Slot {
	return Slot((address - Origin + 1<<(SlotShift-1)) >> SlotShift)
}

// FrameSlot returns the slot of the frame at a call depth.
func FrameSlot(depth int) Slot { return FirstFrameSlot + Slot(depth) }

// FramePointer returns r10 at a call depth.
func FramePointer(depth int) uint64 { return FrameSlot(depth).Start() + FrameSize }

// A HandleKind marks addresses that name a thing and have no memory behind them.
// They lie above every slot in use, and far from any helper number.
type HandleKind uint64

// The kinds of handle, and what their index counts.
const (
	CodeHandle   HandleKind = 0x7c << 56 // instructions
	HelperHandle HandleKind = 0x7d << 56 // Layout.Helpers
	MapHandle    HandleKind = 0x7e << 56 // Layout.Maps, then the maps that helpers add
)

// Handle returns the handle with an index.
func (k HandleKind) Handle(index int) uint64 { return uint64(k) + uint64(index)*8 }

// Index is the inverse of Handle.
func (k HandleKind) Index(handle uint64) (int, bool) {
	offset := handle - uint64(k)
	return int(offset / 8), offset%8 == 0 && offset < 1<<31
}

// Mixer is an odd number whose bits have no pattern, for hashing: 2⁶⁴ over the golden ratio.
const Mixer = 0x9e3779b97f4a7c15
