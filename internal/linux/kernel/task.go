package kernel

import (
	"bytes"
	"hash/crc32"
	"math/bits"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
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

// jiffy is a tick of a kernel with CONFIG_HZ=250, the default.
const jiffy = 4 * time.Millisecond

func ktimeGetNs(call *bpfvm.Call) (uint64, error) { return uint64(runOf(call).Clock()), nil }
func jiffies64(call *bpfvm.Call) (uint64, error)  { return uint64(runOf(call).Clock() / jiffy), nil }

// A Run's own random numbers come from a counter, which steps by an even number and so is never 0.
const randomStep, randomSalt = sandbox.Mixer + 1, 0xd6e8feb86659fd93

func getPrandomU32(call *bpfvm.Call) (uint64, error) {
	r := runOf(call)
	if r.random == 0 {
		return uint64(r.Random()), nil
	}
	r.random += randomStep
	high, low := bits.Mul64(r.random, r.random^randomSalt)
	return uint64(uint32(high ^ low)), nil
}

func getSMPProcessorID(call *bpfvm.Call) (uint64, error) { return uint64(runOf(call).setup.CPU), nil }

// zero is the helper for what a machine with one memory node and no preemption has no need of.
func zero(*bpfvm.Call) (uint64, error) { return 0, nil }

func taskOf(call *bpfvm.Call) *Task { return &runOf(call).setup.Task }

func getCurrentPidTgid(call *bpfvm.Call) (uint64, error) {
	t := taskOf(call)
	if t.TID == 0 {
		return uint64(t.PID)<<32 | uint64(t.PID), nil
	}
	return uint64(t.PID)<<32 | uint64(t.TID), nil
}

func getCurrentUIDGID(call *bpfvm.Call) (uint64, error) {
	return uint64(taskOf(call).GID)<<32 | uint64(taskOf(call).UID), nil
}

func getCurrentCgroupID(call *bpfvm.Call) (uint64, error) { return taskOf(call).CgroupID, nil }
func getCurrentTask(call *bpfvm.Call) (uint64, error)     { return taskOf(call).Address, nil }

func getCurrentComm(call *bpfvm.Call) (uint64, error) {
	const longest = 15
	to, err := outBuffer(call, 0)
	if err != nil || len(to) == 0 {
		return 0, err
	}
	clear(to)
	copy(to[:min(len(to)-1, longest)], taskOf(call).Comm)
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

func getStack(call *bpfvm.Call) (uint64, error) {
	to, err := outBuffer(call, 1)
	if err != nil {
		return 0, err
	}
	if flags := call.Arg(3); flags&^(stackSkip|stackUser) != 0 || len(to)%8 != 0 {
		return failZeroed(abi.EINVAL, to)
	}
	if n := runOf(call).writeStack(to, call.Arg(3)); n > 0 {
		return uint64(n), nil
	}
	return fail(abi.EFAULT)
}

func getStackID(call *bpfvm.Call, m *Map) (uint64, error) {
	r, flags := runOf(call), call.Arg(2)
	if flags&^(stackSkip|stackUser|stackFast|stackReuse) != 0 {
		return fail(abi.EINVAL)
	}
	if err := charge(call, 4*m.ValueSize); err != nil {
		return 0, err
	}
	r.scratch = resize(r.scratch, m.ValueSize)
	if r.writeStack(r.scratch, flags) == 0 {
		return fail(abi.EFAULT)
	}
	// As in Linux, the ID is a bucket, which two stacks may want.
	id := crc32.ChecksumIEEE(r.scratch) & uint32(1<<bits.Len32(m.MaxEntries-1)-1)
	switch old, e := m.Hash.Lookup(r.key32(id), 0); {
	case e == abi.OK && bytes.Equal(old, r.scratch):
		return uint64(id), nil
	case e == abi.OK && flags&stackReuse == 0:
		return fail(abi.EEXIST)
	}
	switch e := m.Hash.Update(r.key32(id), r.scratch, 0, mapstore.Any); e {
	case abi.OK:
		return uint64(id), nil
	case abi.E2BIG:
		return fail(abi.ENOMEM)
	default:
		return outcome(e)
	}
}
