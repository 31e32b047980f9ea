package kernel

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// This file reads the memory of the kernel and of the process.

// windowSize is how much memory from bpfvm.InputAddress on is both the kernel's and the
// process's. A program without a packet has it as its input, and so can also write it.
const windowSize = 1 << 20

func inWindow(address uint64) bool { return address-bpfvm.InputAddress < windowSize }

func (r *Run) setMemory() error {
	r.memory.Reset(r.types, r.objects, r)
	if len(r.setup.Memory)+len(r.setup.Objects) == 0 {
		return nil
	}
	for _, address := range slices.Sorted(maps.Keys(r.setup.Memory)) {
		if err := r.memory.Add(address, r.setup.Memory[address]); err != nil {
			return err
		}
	}
	for _, o := range r.setup.Objects {
		if _, err := r.memory.Place(fmt.Sprintf("memory.%#x", o.Address), o, nil, false); err != nil {
			return err
		}
	}
	return nil
}

// freshWindow returns the input of a program without a packet, as the caller gave it.
func (r *Run) freshWindow() []byte {
	r.window = resize(r.window, 0)
	for _, piece := range r.memory.Pieces() {
		if inWindow(piece.Address) {
			gap := int(piece.Address-bpfvm.InputAddress) - len(r.window)
			r.window = append(append(r.window, make([]byte, gap)...), piece.Data...)
		}
	}
	return r.window
}

// outside returns the bytes from an address on that are in no region of the program's, or nil.
func (r *Run) outside(address uint64) []byte {
	if data := r.memory.From(address); data != nil {
		return data
	}
	switch address &^ (memory.AreaSize - 1) {
	case memory.Sockets:
		return r.socketView(address)
	case memory.Variables:
		return r.variables.From(address)
	case memory.Heap:
		if o := r.Heap.At(address); o != nil && address-o.Address < uint64(len(o.Data)) {
			return o.Data[address-o.Address:]
		}
	case memory.KernelObjects:
		if address >= madeUpStart {
			return r.madeUp(address)
		}
	}
	return r.memory.Find(address)
}

// Probe implements sandbox.Prober.
func (r *Run) Probe(address uint64, into []byte, typed bool) bool {
	const nearNull = 1 << 20
	data := r.outside(address)
	if len(data) < len(into) && (!typed || address >= nearNull && !memory.InKernel(address) && !r.isUnmapped(address)) {
		return false
	}
	clear(into[copy(into, data):])
	return true
}

// isUnmapped reports whether an address is far from all of the program's own memory, which it must not overrun unnoticed.
func (r *Run) isUnmapped(address uint64) bool {
	const near = 1 << 24
	return address-sandbox.NearestSlot(address).Start()+near > 2*near
}

// An addressSpace is where a helper looks for an address.
type addressSpace uint8

const (
	userSpace addressSpace = 1 << iota
	kernelSpace
	eitherSpace = userSpace | kernelSpace
)

// declared returns the bytes from an address on that the caller has put in s, or nil.
func (s addressSpace) declared(r *Run, address uint64) []byte {
	data, in := r.outside(address), userSpace
	if memory.InKernel(address) {
		in = kernelSpace
	}
	if s&in == 0 && !r.startsInWindow(address) {
		return nil
	}
	return data
}

// startsInWindow reports whether an address is in a piece of memory that does.
func (r *Run) startsInWindow(address uint64) bool { return inWindow(r.memory.StartOf(address)) }

// hasOwn reports whether the program's own memory at an address is in s. It is the kernel's, but
// a context that is given as bytes may go on to hold whatever its pointers point to.
func (s addressSpace) hasOwn(r *Run, address uint64) bool {
	switch slot := sandbox.NearestSlot(address); {
	case s&kernelSpace != 0:
		return true
	case slot == sandbox.ContextSlot:
		_, isNamed := r.setup.Fields.(map[string]any)
		return !isNamed && r.setup.Args == nil
	default:
		return slot == sandbox.InputSlot && !r.family.HasPacket()
	}
}

// missCost pays for the fault that the sandbox words when a probe finds nothing.
const missCost = 256

// probe returns size bytes of the caller's memory, or else of the program's own.
func (s addressSpace) probe(c call, address uint64, size int) ([]byte, abi.Errno) {
	if data := s.declared(c.run, address); len(data) >= max(size, 1) {
		return data[:size], abi.OK
	}
	if s.hasOwn(c.run, address) {
		if data, err := c.Readable(address, uint64(max(size, 1))); err == nil {
			return data[:size], abi.OK
		}
	}
	if size == 0 && s.suits(c, address) {
		return nil, abi.OK
	}
	return nil, s.missed(c, address)
}

// probeString is like probe for the bytes before the next NUL, or the first limit of them.
func (s addressSpace) probeString(c call, address uint64, limit int) ([]byte, abi.Errno) {
	if data := s.declared(c.run, address); data != nil {
		// The end of a piece ends a string too, so that callers need not add the NUL.
		return untilNUL(data[:min(len(data), limit)]), abi.OK
	}
	if s.hasOwn(c.run, address) {
		if text, err := c.CString(address, uint64(limit)); err == nil {
			return text, abi.OK
		}
	}
	return nil, s.missed(c, address)
}

// suits reports whether an address is in the half of s, where the program's own memory is in the kernel's.
func (s addressSpace) suits(c call, address uint64) bool {
	_ = c.Charge(missCost) // An error ends the run by itself.
	if _, err := c.Readable(address, 1); err == nil || memory.InKernel(address) {
		return s&kernelSpace != 0
	}
	return s&userSpace != 0
}

// missed returns the error that Linux gives on x86-64.
func (s addressSpace) missed(c call, address uint64) abi.Errno {
	if !s.suits(c, address) && s == kernelSpace {
		return abi.ERANGE
	}
	return abi.EFAULT
}

func (s addressSpace) read(c call, to []byte) (uint64, error) {
	from, e := s.probe(c, c.Arg(2), len(to))
	if e != abi.OK {
		return failZeroed(e, to)
	}
	copy(to, from)
	return 0, nil
}

func (s addressSpace) readString(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	text, e := s.probeString(c, c.Arg(2), len(to))
	if e != abi.OK {
		return failZeroed(e, to)
	}
	return uint64(terminate(to, text) + 1), nil
}

// terminate copies as much text as leaves room for a NUL, adds that, and returns how much.
func terminate[Text string | []byte](to []byte, text Text) int {
	n := copy(to[:len(to)-1], text)
	to[n] = 0
	return n
}

// copyFromUser differs from a probe in that it copies nothing from any address.
func copyFromUser(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	return userSpace.read(c, to)
}

func copyFromUserTask(c call, to []byte) (uint64, error) {
	if c.Arg(4) != 0 {
		return errno(abi.EINVAL)
	}
	return copyFromUser(c, to)
}

func copyFromUserString(c call, to []byte) (uint64, error) {
	return copyUserString(c, to, c.Arg(3), false)
}

func copyFromTaskString(c call, to []byte) (uint64, error) {
	return copyUserString(c, to, c.Arg(4), true)
}

// copyUserString serves both. For a task that is named, Linux empties the buffer first, and needs the page even for no bytes.
func copyUserString(c call, to []byte, flags uint64, ofTask bool) (uint64, error) {
	const padZeros = 1
	if flags&^padZeros != 0 {
		return errno(abi.EINVAL)
	} else if len(to) == 0 {
		return 0, nil
	}
	text, e := userSpace.probeString(c, c.Arg(2), max(len(to)-1, 1))
	if len(to) == 1 && !ofTask {
		e = abi.OK
	}
	n := 0
	if e == abi.OK || ofTask {
		n = terminate(to, text)
	}
	if flags == padZeros {
		clear(to[n:])
	}
	return cmp.Or(e.R0(), uint64(n+1)), nil
}

func probeWriteUser(c call, from []byte) (uint64, error) {
	r, address := c.run, c.Arg(0)
	if r.lacksProcess(taskOf(c).address()) {
		return errno(abi.EPERM)
	} else if memory.InKernel(address) {
		return errno(abi.EFAULT)
	}
	r.state()
	copied, ok := r.memory.Change(address, from)
	if !ok {
		return errno(abi.EFAULT)
	}
	if err := c.charge(copied); err != nil {
		return 0, err
	}
	return c.record(from, int64(address))
}

// onCPU returns the address of one CPU's copy of a variable or of an allocated object.
func onCPU(c call, cpu int) (uint64, error) {
	address := c.Arg(0)
	if o := c.system().Heap.At(address); o != nil && o.PerCPU {
		return c.Lend(objectName, o.Data[min(cpu*o.Size, len(o.Data)-o.Size):][:o.Size])
	}
	if memory.Variables <= address && address < variablesEnd {
		address += uint64(cpu) << cpuShift
	}
	return address, nil
}

func thisCPUPtr(c call) (uint64, error) { return onCPU(c, c.run.setup.CPU) }

func perCPUPtr(c call) (uint64, error) {
	if cpu := uint32(c.Arg(1)); cpu < uint32(c.run.CPUs) {
		return onCPU(c, int(cpu))
	}
	return 0, nil
}

// firstArgument is the function of a cast, and of taking a reference that nothing here counts.
func firstArgument(c call) (uint64, error) { return c.Arg(0), nil }
