package kernel

import (
	"bytes"
	"hash/crc32"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
)

// A Task is the thread that a program runs on. The public type explains it.
type Task struct {
	PID, TID, UID, GID uint32
	Comm               string
	CgroupID           uint64
	Address            uint64
	Stack              []uint64
}

func taskOf(c call) *Task { return &c.run.setup.Task }

func getCurrentPidTgid(c call) (uint64, error) {
	t := taskOf(c)
	if t.TID == 0 {
		return uint64(t.PID)<<32 | uint64(t.PID), nil
	}
	return uint64(t.PID)<<32 | uint64(t.TID), nil
}

func getCurrentUIDGID(c call) (uint64, error) {
	return uint64(taskOf(c).GID)<<32 | uint64(taskOf(c).UID), nil
}

func getCurrentCgroupID(c call) (uint64, error) { return taskOf(c).CgroupID, nil }
func getCurrentTask(c call) (uint64, error)     { return taskOf(c).Address, nil }

func getCurrentComm(c call, to []byte) (uint64, error) {
	const longest = 15
	if len(to) == 0 {
		return 0, nil
	}
	clear(to)
	copy(to[:min(len(to)-1, longest)], taskOf(c).Comm)
	return 0, nil
}

// The flags of the helpers that read a stack.
const (
	stackSkip  = 0xff
	stackUser  = 1 << 8
	stackFast  = 1 << 9
	stackReuse = 1 << 10
)

// writeStack fills out with the task's stack, less its first frames, and returns how many bytes that took.
func (r *Run) writeStack(out []byte, flags uint64) int {
	frames := r.setup.Task.Stack
	frames = frames[min(int(flags&stackSkip), len(frames)):]
	frames = frames[:min(len(frames), len(out)/8)]
	clear(out)
	for i, address := range frames {
		r.Order.Binary().PutUint64(out[8*i:], address)
	}
	return 8 * len(frames)
}

func getStack(c call, to []byte) (uint64, error) {
	if flags := c.Arg(3); flags&^(stackSkip|stackUser) != 0 || len(to)%8 != 0 {
		return failZeroed(abi.EINVAL, to)
	}
	if n := c.run.writeStack(to, c.Arg(3)); n > 0 {
		return uint64(n), nil
	}
	return errno(abi.EFAULT)
}

func getStackID(c call) (uint64, error) {
	r, flags := c.run, c.Arg(2)
	if flags&^(stackSkip|stackUser|stackFast|stackReuse) != 0 {
		return errno(abi.EINVAL)
	}
	if err := c.charge(4 * c.m.ValueSize); err != nil {
		return 0, err
	}
	r.scratch = resize(r.scratch, c.m.ValueSize)
	if r.writeStack(r.scratch, flags) == 0 {
		return errno(abi.EFAULT)
	}
	// As in Linux, the ID is a bucket, which two stacks may want.
	id := crc32.ChecksumIEEE(r.scratch) & uint32(1<<bits.Len32(c.m.MaxEntries-1)-1)
	switch old, e := c.m.Hash.Lookup(r.key32(id), 0); {
	case e == abi.OK && bytes.Equal(old, r.scratch):
		return uint64(id), nil
	case e == abi.OK && flags&stackReuse == 0:
		return errno(abi.EEXIST)
	}
	switch e := c.m.Hash.Update(r.key32(id), r.scratch, 0, mapstore.Any); e {
	case abi.OK:
		return uint64(id), nil
	case abi.E2BIG:
		return errno(abi.ENOMEM)
	default:
		return outcome(e)
	}
}
