package kernel

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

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
	e := c.m.Stream.Write(c.run.setup.CPU, data, nil)
	if e == abi.ENOSPC {
		e = abi.EAGAIN
	}
	return outcome(e)
}

func ringbufReserve(c call) (uint64, error) { return reserve(c, c.Arg(1)) }

// reserve returns the address of a new record, or 0. The flags are the third argument.
func reserve(c call, size uint64) (_ uint64, err error) {
	if c.Arg(2) != 0 {
		return 0, nil
	}
	r := c.run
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

func ringbufSubmit(c call) (uint64, error)  { return 0, finishRecord(c, c.Arg(0), true) }
func ringbufDiscard(c call) (uint64, error) { return 0, finishRecord(c, c.Arg(0), false) }

func finishRecord(c call, address uint64, submit bool) error {
	r := c.run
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

// currentCPU stands for its index in a perf event array.
const currentCPU = 1<<32 - 1

// maxPacketBytes is the most that the flags of an event can ask for.
const maxPacketBytes = 1<<20 - 1

func perfEventOutput(c call, data []byte) (uint64, error) {
	// Other programs that have Data, such as sockops and sk_msg, cannot add it to an event.
	if c.Arg(2)>>32 > 0 && !c.run.family.HasPacket() && c.run.program.Type != ebpf.SkSKB {
		return errno(abi.EINVAL)
	}
	return sample(c, data, c.run.packet.data())
}

// outputsPacket returns the helper that is given a packet as one of the kernel's structs.
func outputsPacket(name string) func(call, []byte) (uint64, error) {
	return func(c call, data []byte) (_ uint64, err error) {
		var packet []byte
		switch packetBytes := c.Arg(2) >> 32; {
		case packetBytes > maxPacketBytes:
			return errno(abi.EINVAL)
		case c.Arg(0) == 0:
			return errno(abi.EFAULT)
		case packetBytes > 0:
			if packet, err = tracedPacket(c, name); err != nil {
				return 0, err
			}
		}
		return sample(c, data, packet)
	}
}

// tracedPacket returns the bytes of the struct sk_buff or xdp_buff that the first argument points to.
func tracedPacket(c call, name string) ([]byte, error) {
	r := c.run
	object := r.outside(c.Arg(0))
	start, ok := r.types.Number(object, name, "data")
	if !ok {
		return nil, fmt.Errorf("%#x is not a struct %s whose field data the object has a layout for", c.Arg(0), name)
	}
	size, _ := r.types.Number(object, name, "len")
	if end, _ := r.types.Number(object, name, "data_end"); end != 0 {
		size = end - start
	}
	data := r.outside(start)
	return data[:min(size, uint64(len(data)))], nil
}

// sample sends data and the start of a packet, as if the host were reading every CPU's buffer.
func sample(c call, data, packet []byte) (uint64, error) {
	r, index, packetBytes := c.run, uint32(c.Arg(2)), c.Arg(2)>>32
	if index == currentCPU {
		index = uint32(r.setup.CPU)
	}
	switch {
	case packetBytes > maxPacketBytes:
		return errno(abi.EINVAL)
	case int(packetBytes) > len(packet):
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
	return outcome(c.m.Stream.Write(r.setup.CPU, data, packet[:packetBytes]))
}
