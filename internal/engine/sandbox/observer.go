package sandbox

import "fmt"

// An Observer is told what the interpreter does. The instructions of a callee, a
// callback or a tail call come between the Before and the After of the call.
type Observer interface {
	// Before announces an instruction, and the helper that it calls, if any.
	Before(m *Machine, index int, helper *Helper)
	// MayWrite announces memory that the instruction, or its helper, may change.
	MayWrite(m *Machine, address uint64, memory []byte)
	// After says which instruction is next. That is negative if the function has ended.
	After(m *Machine, next int, err error)
}

// RegionAt returns the name of the memory that address points into or just past,
// and its offset there. Without such memory the name is empty.
func (m *Machine) RegionAt(address uint64) (name string, offset int64) {
	// Programs compare pointers beyond the end of a packet with that end.
	const overshoot = 1 << 12
	slot, within := split(address)
	switch {
	case slot >= uint64(len(m.regions)) || within > m.regions[slot].Readable+overshoot:
		return "", 0
	case Slot(slot) == FrameSlot(int(m.Depth)):
		return "stack", int64(within) - FrameSize
	case Slot(slot).IsFrame():
		return fmt.Sprintf("stack[%d]", Slot(slot)-FirstFrameSlot), int64(within) - FrameSize
	}
	return m.regions[slot].Name, int64(within)
}
