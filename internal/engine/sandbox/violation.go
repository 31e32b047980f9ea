package sandbox

import (
	"errors"
	"fmt"
)

// A Kind is a class of Violation. The root package's FaultKind explains each.
type Kind uint8

// The kinds.
const (
	OutOfBounds Kind = iota + 1
	ReadOnly
	Misaligned
	OutOfBudget
	Canceled
	TooDeep
	BadCall
	HelperFailed
)

// A Violation is why a run was stopped. Where it was stopped is in the machine's Trail.
type Violation struct {
	Kind          Kind
	Message       string
	Address, Size uint64
	Region        string
	Causes        []error
}

func (v *Violation) Error() string   { return v.Message }
func (v *Violation) Unwrap() []error { return v.Causes }

// ErrHalt unwinds a run that a helper or a legacy packet load has finished with 0.
var ErrHalt = errors.New("the program has finished")

// ErrTooDeep is the Violation of a call beyond MaxDepth.
var ErrTooDeep = &Violation{Kind: TooDeep, Message: fmt.Sprintf(
	"calls are nested more than %d deep: the program may be recursing without end", MaxDepth)}

// Concluded comes before any other Violation that a finished run's fault wraps. A
// helper that returns such a fault is not reporting an access in its own run.
var Concluded = &Violation{Message: "the run has ended"}

// An Access is a way to use memory.
type Access uint8

// The accesses.
const (
	Read Access = iota
	Write
)

// near is how far outside a region an address may be and still be blamed on it,
// and how far from zero one may be and still be called null.
const near = 1 << 24

// violation explains why the guest may not access size bytes at address.
func (m *Machine) violation(address, size uint64, access Access) *Violation {
	v := &Violation{Kind: OutOfBounds, Address: address, Size: size}
	slot := NearestSlot(address)
	offset := int64(address - slot.Start())
	var region Region
	if slot < Slot(len(m.regions)) {
		region = m.regions[slot]
	}
	var where string
	switch {
	case address+near < 2*near:
		where = fmt.Sprintf("%#x, through a null pointer", address)
	case slot >= Slot(len(m.regions)), offset < -near, offset > int64(region.Readable)+near:
		where = fmt.Sprintf("%#x, %s", address, whatIsAt(address))
	case slot.IsFrame() && region.Readable == 0:
		v.Region, where = "stack", fmt.Sprintf("%#x, in a stack frame that is not in use", address)
	case slot.IsFrame():
		v.Region, where = "stack", fmt.Sprintf("stack%+d, but a frame spans only -%d to -1", offset-FrameSize, FrameSize)
	case uint64(offset) <= region.Readable && size <= region.Readable-uint64(offset):
		v.Kind = ReadOnly
		v.Region, where = region.Name, fmt.Sprintf("%s%+d, which is read-only", region.Name, offset)
	case slot >= Slot(m.firstDynamic) && region.Host == nil:
		v.Region, where = region.Name, fmt.Sprintf("%s%+d, which has been released", region.Name, offset)
	default:
		subject := region.Name
		if slot < FirstFrameSlot {
			subject = "the " + subject
		}
		v.Region, where = region.Name, fmt.Sprintf("%s%+d, but %s has %s", region.Name, offset, subject, byteCount(region.Readable))
	}
	v.Message = fmt.Sprintf("%s of %s at %s", [...]string{Read: "read", Write: "write"}[access], byteCount(size), where)
	return v
}

func whatIsAt(address uint64) string {
	switch HandleKind(address &^ (1<<32 - 1)) {
	case CodeHandle, HelperHandle:
		return "which is a function, not memory"
	case MapHandle:
		return "which is a map, not one of its values"
	}
	return "which is not in any region"
}

func (m *Machine) misaligned(address, size uint64) *Violation {
	slot := NearestSlot(address)
	region, offset := m.regions[slot].Name, int64(address-slot.Start())
	if slot.IsFrame() {
		region, offset = "stack", offset-FrameSize
	}
	return &Violation{Kind: Misaligned, Address: address, Size: size, Region: region, Message: fmt.Sprintf(
		"atomic access of %d bytes at %s%+d, which is not a multiple of %[1]d", size, region, offset)}
}

func byteCount(n uint64) string {
	if n == 1 {
		return "1 byte"
	}
	return fmt.Sprintf("%d bytes", n)
}
