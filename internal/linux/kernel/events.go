package kernel

import (
	"fmt"
	"slices"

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

func ringbufOutput(c call, data []byte) (uint64, error) {
	if c.Arg(3)&^wakeupFlags != 0 {
		return errno(abi.EINVAL)
	}
	e := emit(c.m.Stream, c.run.setup.CPU, data, nil)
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

func ringbufReserve(c call) (_ uint64, err error) {
	if c.Arg(2) != 0 {
		return 0, nil
	}
	r, size := c.run, c.Arg(1)
	position, e := c.m.Stream.Reserve(size, r.setup.CPU)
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
	*pending = reservation{stream: c.m.Stream, position: position, data: resize(pending.data, int(size))}
	clear(pending.data)
	if pending.address, err = c.Lend(recordName, pending.data); err != nil {
		return 0, err
	}
	return pending.address, c.charge(2 * len(pending.data))
}

func ringbufSubmit(c call) (uint64, error)  { return 0, finishRecord(c, true) }
func ringbufDiscard(c call) (uint64, error) { return 0, finishRecord(c, false) }

func finishRecord(c call, submit bool) error {
	r, address := c.run, c.Arg(0)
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
	if lent, _ := c.Readable(address, uint64(len(done.data))); sandbox.HostAddress(lent) == sandbox.HostAddress(done.data) {
		c.Release(address)
	} else {
		done.data = nil
	}
	r.reservations[i], r.reservations[last] = r.reservations[last], done
	r.reservations = r.reservations[:last]
	return c.Charge(uint64(last - i))
}

func ringbufQuery(c call) (uint64, error) {
	consumed, produced := c.m.Stream.Positions()
	answers := [...]uint64{produced - consumed, uint64(c.m.MaxEntries), consumed, produced}
	if question := c.Arg(1); question < uint64(len(answers)) {
		return answers[question], nil
	}
	return 0, nil
}

// perfEventOutput behaves as if the host were reading every CPU's buffer.
func perfEventOutput(c call, data []byte) (uint64, error) {
	const currentCPU, maxPacketBytes = 1<<32 - 1, 1<<20 - 1
	r, index, packetBytes := c.run, uint32(c.Arg(2)), c.Arg(2)>>32
	if index == currentCPU {
		index = uint32(r.setup.CPU)
	}
	switch {
	case packetBytes > maxPacketBytes, packetBytes > 0 && !r.family.HasPacket():
		return errno(abi.EINVAL)
	case int(packetBytes) > r.packet.len():
		return errno(abi.EFAULT)
	case index >= c.m.MaxEntries:
		return errno(abi.E2BIG)
	case index >= uint32(r.CPUs):
		return errno(abi.ENOENT)
	case index != uint32(r.setup.CPU):
		return errno(abi.EOPNOTSUPP)
	}
	if err := c.charge(int(packetBytes)); err != nil {
		return 0, err
	}
	return outcome(emit(c.m.Stream, r.setup.CPU, data, r.packet.data()[:packetBytes]))
}
