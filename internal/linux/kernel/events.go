package kernel

import (
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

// A reservation is a ring buffer's record that a program is writing. The program
// writes to memory of the run's own, so it can never reach another record.
type reservation struct {
	stream            *mapstore.Stream
	position, address uint64
	data              []byte
}

const (
	// keptRecords is how many a run keeps the memory of, for reuse. Few programs hold more than one.
	keptRecords = 4
	wakeupFlags = 3
	recordName  = "ring buffer record"
)

func ringbufOutput(call *bpfvm.Call, m *Map) (uint64, error) {
	data, err := readable(call, 1, call.Arg(2))
	if err != nil || call.Arg(3)&^wakeupFlags != 0 {
		return abi.EINVAL.R0(), err
	}
	e := emit(m.Stream, runOf(call).setup.CPU, data, nil)
	if e == abi.ENOSPC {
		e = abi.EAGAIN
	}
	return outcome(e)
}

func emit(stream *mapstore.Stream, cpu int, head, tail []byte) abi.Errno {
	position, e := stream.Reserve(uint64(len(head))+uint64(len(tail)), cpu)
	if e == abi.OK {
		stream.Commit(position, head, tail)
	}
	return e
}

func ringbufReserve(call *bpfvm.Call, m *Map) (_ uint64, err error) {
	if call.Arg(2) != 0 {
		return 0, nil
	}
	r, size := runOf(call), call.Arg(1)
	position, e := m.Stream.Reserve(size, r.setup.CPU)
	if e != abi.OK {
		_, err := outcome(e)
		return 0, err
	}
	n := len(r.reservations)
	r.reservations = slices.Grow(r.reservations, 1)[:n+1]
	pending := &r.reservations[n]
	if n >= keptRecords {
		pending.data = nil
	}
	*pending = reservation{stream: m.Stream, position: position, data: resize(pending.data, int(size))}
	clear(pending.data)
	if pending.address, err = call.Lend(recordName, pending.data); err != nil {
		return 0, err
	}
	return pending.address, charge(call, 2*len(pending.data))
}

func ringbufSubmit(call *bpfvm.Call) (uint64, error)  { return 0, finishRecord(call, true) }
func ringbufDiscard(call *bpfvm.Call) (uint64, error) { return 0, finishRecord(call, false) }

func finishRecord(call *bpfvm.Call, submit bool) error {
	r, address := runOf(call), call.Arg(0)
	last := len(r.reservations) - 1
	i := last
	for i >= 0 && r.reservations[i].address != address {
		i--
	}
	if i < 0 {
		return fmt.Errorf("%#x is not a record that the program has reserved and not yet given back", address)
	}
	done := r.reservations[i]
	if submit {
		done.stream.Commit(done.position, done.data, nil)
	} else {
		done.stream.Discard(done.position)
	}
	// After a tail call, some other memory may have been lent at that address. The
	// record's own may then still be lent to the caller, so it is not used again.
	if lent, _ := call.Readable(address, uint64(len(done.data))); sandbox.HostAddress(lent) == sandbox.HostAddress(done.data) {
		call.Release(address)
	} else {
		done.data = nil
	}
	r.reservations[i], r.reservations[last] = r.reservations[last], done
	r.reservations = r.reservations[:last]
	return call.Charge(uint64(last - i))
}

func ringbufQuery(call *bpfvm.Call, m *Map) (uint64, error) {
	consumed, produced := m.Stream.Positions()
	answers := [...]uint64{produced - consumed, uint64(m.MaxEntries), consumed, produced}
	if question := call.Arg(1); question < uint64(len(answers)) {
		return answers[question], nil
	}
	return 0, nil
}

// perfEventOutput behaves as if the host were reading every CPU's buffer.
func perfEventOutput(call *bpfvm.Call, m *Map) (uint64, error) {
	const currentCPU, maxPacketBytes = 1<<32 - 1, 1<<20 - 1
	data, err := readable(call, 3, call.Arg(4))
	if err != nil {
		return 0, err
	}
	r, index, packetBytes := runOf(call), uint32(call.Arg(2)), call.Arg(2)>>32
	if index == currentCPU {
		index = uint32(r.setup.CPU)
	}
	switch {
	case packetBytes > maxPacketBytes, packetBytes > 0 && !r.family.HasPacket():
		return fail(abi.EINVAL)
	case int(packetBytes) > r.packet.len():
		return fail(abi.EFAULT)
	case index >= m.MaxEntries:
		return fail(abi.E2BIG)
	case index >= uint32(r.CPUs):
		return fail(abi.ENOENT)
	case index != uint32(r.setup.CPU):
		return fail(abi.EOPNOTSUPP)
	}
	if err := charge(call, int(packetBytes)); err != nil {
		return 0, err
	}
	return outcome(emit(m.Stream, r.setup.CPU, data, r.packet.data()[:packetBytes]))
}
