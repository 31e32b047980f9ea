package kernel

import (
	"cmp"
	"errors"
	"math"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A dynamic is what a struct bpf_dynptr holds. The program can overwrite that, so each use is checked like any other access.
type dynamic struct {
	kind         dynamicKind
	readOnly     bool
	address      uint64 // of the memory; any but 0 for a packet
	offset, size uint32
}

type dynamicKind uint8

const (
	inMemory dynamicKind = iota + 1
	inRing
	inSKB
	inXDP
	inMeta
)

// After its address, a dynptr has a word of its size, kind and rights, and then its offset.
const (
	dynptrSize               = 16
	maxDynamicSize           = 1<<24 - 1
	kindShift, readOnlyShift = 28, 31
)

func (s *System) dynamicIn(state []byte) dynamic {
	word := get32(state[8:], s.Order)
	return dynamic{
		kind: dynamicKind(word >> kindShift & 7), readOnly: word>>readOnlyShift != 0,
		address: s.Order.Binary().Uint64(state), offset: get32(state[12:], s.Order), size: word & maxDynamicSize,
	}
}

func (s *System) putDynamic(state []byte, d dynamic) (uint64, error) {
	word := uint32(d.kind)<<kindShift | min(d.size, maxDynamicSize)
	if d.readOnly {
		word |= 1 << readOnlyShift
	}
	s.putWords(state, d.address)
	put32(state[8:], word, s.Order)
	put32(state[12:], d.offset, s.Order)
	return 0, nil
}

// locate returns the program's address for size bytes at an offset.
func (d dynamic) locate(r *Run, offset, size uint32) (uint64, abi.Errno) {
	start := uint64(d.offset) + uint64(offset)
	data, end := r.packet.addresses()
	switch {
	case d.address == 0:
		return 0, abi.EINVAL
	case size > d.size || offset > d.size-size:
		return 0, abi.E2BIG
	case d.kind == inMeta:
		data, end = bpfvm.InputAddress, data
	case d.kind != inSKB && d.kind != inXDP:
		return d.address + start, abi.OK
	}
	switch fits := start+uint64(size) <= uint64(end-data); {
	case !fits && d.kind == inXDP:
		return 0, abi.EINVAL
	case !fits:
		return 0, abi.EFAULT
	}
	return uint64(data) + start, abi.OK
}

// bytes is like locate, but returns the memory, and pays for it.
func (d dynamic) bytes(c call, offset, size uint32, written bool) (data []byte, _ abi.Errno, err error) {
	address, e := d.locate(c.run, offset, size)
	switch {
	case written && d.readOnly:
		return nil, abi.EINVAL, nil
	case e != abi.OK:
		return nil, e, nil
	case written:
		data, err = c.paid(c.Writable(address, uint64(size)))
	default:
		data, err = c.paid(c.Readable(address, uint64(size)))
	}
	return data, abi.OK, err
}

// bulk is bytes for the kfuncs that do nothing with no bytes, and take a null dynptr for an empty one.
func (d dynamic) bulk(c call, offset, size uint32, written bool) ([]byte, abi.Errno, error) {
	if d.address == 0 || size == 0 {
		d.kind, d.address = inMemory, bpfvm.InputAddress
	}
	return d.bytes(c, offset, size, written)
}

func dynptrFromMem(c call, data, state []byte) (uint64, error) {
	switch {
	case len(data) > maxDynamicSize:
		return failZeroed(abi.E2BIG, state)
	case c.Arg(2) != 0:
		return failZeroed(abi.EINVAL, state)
	}
	return c.run.putDynamic(state, dynamic{kind: inMemory, address: c.Arg(0), size: uint32(len(data))})
}

// dynptrFrom returns a kfunc that makes one for the packet, or for its metadata.
func dynptrFrom(kind dynamicKind) func(call, []byte) (uint64, error) {
	return func(c call, state []byte) (uint64, error) {
		r := c.run
		if c.Arg(1) != 0 {
			return failZeroed(abi.EINVAL, state)
		}
		if !r.family.HasPacket() && r.setup.Data == nil {
			return 0, errNoData
		}
		d := dynamic{kind: kind, address: bpfvm.InputAddress, size: uint32(r.packet.len()), readOnly: !abi.Program(r.program.Type).Has(abi.WritesPacket)}
		if kind == inMeta {
			data, _ := r.packet.addresses()
			d.size = data - bpfvm.InputAddress
		}
		return r.putDynamic(state, d)
	}
}

var errNoData = errors.New(`the run has no packet: give one in linux.RunOptions.Data, or "data" in the setup file`)

func dynptrRead(c call, to, state []byte) (uint64, error) {
	if c.Arg(4) != 0 {
		return errno(abi.EINVAL)
	}
	from, e, err := c.run.dynamicIn(state).bytes(c, uint32(c.Arg(3)), uint32(len(to)), false)
	if copy(to, from); e == abi.EFAULT {
		clear(to)
	}
	return e.R0(), err
}

func dynptrWrite(c call, state, from []byte) (uint64, error) {
	d, flags := c.run.dynamicIn(state), c.Arg(4)
	to, e, err := d.bytes(c, uint32(c.Arg(1)), uint32(len(from)), true)
	switch {
	case e != abi.OK && e != abi.EFAULT || err != nil:
		return e.R0(), err
	case flags != 0 && (d.kind != inSKB || flags&^(storeRecomputeChecksum|storeInvalidateHash) != 0):
		return errno(abi.EINVAL)
	case e == abi.OK && flags&storeInvalidateHash != 0:
		c.run.setNumber("hash", 0)
	}
	copy(to, from)
	return errno(e)
}

func dynptrData(c call, state []byte) (uint64, error) {
	if d := c.run.dynamicIn(state); !d.readOnly && (d.kind == inMemory || d.kind == inRing) {
		address, _ := d.locate(c.run, uint32(c.Arg(1)), uint32(c.Arg(2)))
		return address, nil
	}
	return 0, nil
}

// dynptrSlice never needs the buffer that it is offered, as a packet is always in one piece.
func dynptrSlice(c call, state []byte) (uint64, error) {
	address, _ := c.run.dynamicIn(state).locate(c.run, uint32(c.Arg(1)), uint32(c.Arg(3)))
	return address, nil
}

func dynptrSliceWritable(c call, state []byte) (uint64, error) {
	if c.run.dynamicIn(state).readOnly {
		return 0, nil
	}
	return dynptrSlice(c, state)
}

func dynptrAdjust(c call, state []byte) (uint64, error) {
	d, start, end := c.run.dynamicIn(state), uint32(c.Arg(1)), uint32(c.Arg(2))
	switch {
	case d.address == 0 || start > end:
		return errno(abi.EINVAL)
	case end > d.size:
		return errno(abi.ERANGE)
	}
	d.offset, d.size = d.offset+start, end-start
	return c.run.putDynamic(state, d)
}

func dynptrIsNull(c call, state []byte) (uint64, error) {
	return truth(c.run.dynamicIn(state).address == 0)
}

func dynptrIsReadOnly(c call, state []byte) (uint64, error) {
	d := c.run.dynamicIn(state)
	return truth(d.address != 0 && d.readOnly)
}

func dynptrLength(c call, state []byte) (uint64, error) {
	if d := c.run.dynamicIn(state); d.address != 0 {
		return uint64(d.size), nil
	}
	return abi.EINVAL.R0() & math.MaxUint32, nil
}

func dynptrClone(c call, state, clone []byte) (uint64, error) {
	if c.run.dynamicIn(state).address == 0 {
		return failZeroed(abi.EINVAL, clone)
	}
	copy(clone, state)
	return 0, nil
}

func dynptrCopy(c call, toState, fromState []byte) (uint64, error) {
	size := uint32(c.Arg(4))
	from, fromErrno, fromErr := c.run.dynamicIn(fromState).bytes(c, uint32(c.Arg(3)), size, false)
	to, toErrno, toErr := c.run.dynamicIn(toState).bytes(c, uint32(c.Arg(1)), size, true)
	copy(to, from)
	return cmp.Or(toErrno, fromErrno).R0(), cmp.Or(fromErr, toErr)
}

// fillsDynptr returns a kfunc that writes the bytes at the offset and of the size in its second and third arguments.
func fillsDynptr(fill func(c call, to []byte) (uint64, error)) func(call, []byte) (uint64, error) {
	return func(c call, state []byte) (uint64, error) {
		to, e, err := c.run.dynamicIn(state).bulk(c, uint32(c.Arg(1)), uint32(c.Arg(2)), true)
		if e != abi.OK || err != nil {
			return e.R0(), err
		}
		return fill(c, to)
	}
}

func fillWithByte(c call, to []byte) (uint64, error) {
	for i := range to {
		to[i] = byte(c.Arg(3))
	}
	return 0, nil
}

func (s addressSpace) fill(c call, to []byte) (uint64, error) {
	from, e := s.probe(c, c.Arg(3), len(to))
	copy(to, from)
	return errno(e)
}

func (s addressSpace) fillWithString(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	text, e := s.probeString(c, c.Arg(3), len(to))
	if e != abi.OK {
		return errno(e)
	}
	return uint64(terminate(to, text) + 1), nil
}

func ringbufReserveDynptr(c call, state []byte) (uint64, error) {
	size := uint32(c.Arg(1))
	if c.Arg(2) == 0 && size > maxDynamicSize {
		return failZeroed(abi.E2BIG, state)
	}
	address, err := reserve(c, uint64(size))
	if address == 0 || err != nil {
		clear(state)
		return abi.EINVAL.R0(), err
	}
	return c.run.putDynamic(state, dynamic{kind: inRing, address: address, size: size})
}

// finishesDynptr returns the helper that submits the record of one, or else discards it.
func finishesDynptr(submit bool) func(call, []byte) (uint64, error) {
	return func(c call, state []byte) (uint64, error) {
		address := c.run.dynamicIn(state).address
		if clear(state); address == 0 {
			return 0, nil
		}
		return 0, finishRecord(c, address, submit)
	}
}

func userRingbufDrain(c call) (uint64, error) {
	const maxSamples, sampleCost = 128 << 10, 256
	if c.Arg(3)&^wakeupFlags != 0 {
		return errno(abi.EINVAL)
	}
	state := make([]byte, dynptrSize)
	dynptr, err := c.LendReadOnly("dynptr", state)
	if err != nil {
		return 0, err
	}
	defer c.Release(dynptr)
	for n := range uint64(maxSamples) {
		data, _, ok := c.m.Stream.Next()
		if !ok {
			return n, nil
		}
		sample, err := c.Lend("sample", data)
		if err = cmp.Or(err, c.Charge(sampleCost), c.charge(len(data))); err != nil {
			return 0, err
		}
		_, _ = c.run.putDynamic(state, dynamic{kind: inMemory, address: sample, size: uint32(len(data))})
		stop, err := c.Invoke(c.Arg(1), dynptr, c.Arg(2))
		if c.Release(sample); stop != 0 || err != nil {
			return n + 1, err
		}
	}
	return maxSamples, nil
}
