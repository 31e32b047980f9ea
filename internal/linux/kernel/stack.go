package kernel

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/mapstore"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// The flags of the helpers that read a stack.
const (
	stackSkip    = 0xff
	stackUser    = 1 << 8
	stackFast    = 1 << 9
	stackReuse   = 1 << 10
	stackBuildID = 1 << 11
)

// The layout of struct bpf_stack_build_id, and its statuses.
const (
	buildIDBytes, buildIDOffset, buildIDSize = 4, 24, 32
	buildIDValid, buildIDAddress             = 1, 2
)

// maxFrames is the default of kernel.perf_event_max_stack. Frames that are skipped count too.
const maxFrames = 127

// frames returns as much of a stack as Linux walks, and pays for finding it.
func (c call) frames(flags uint64) []uint64 {
	all := c.run.wholeStack(flags)
	all = all[:min(len(all), maxFrames)]
	_ = c.charge(len(taskOf(c).Stack)) // An error ends the run by itself.
	return all
}

// wholeStack returns the kernel's or the process's. Stack may hold both, and then their addresses tell them apart.
func (r *Run) wholeStack(flags uint64) []uint64 {
	t := &r.setup.Task
	split := slices.IndexFunc(t.Stack, func(address uint64) bool { return !memory.InKernel(address) })
	switch user := flags&stackUser != 0; {
	case user && (t.UserStack != nil || split < 0):
		return t.UserStack
	case user:
		return t.Stack[split:]
	case split > 0:
		return t.Stack[:split]
	case t.Stack == nil:
		return []uint64{r.functionAddress()}
	}
	return t.Stack
}

// writeFrames fills out with as many frames as fit, and returns how many bytes they took.
func (c call) writeFrames(out []byte, frames []uint64, each int, user bool) int {
	r, order := c.run, c.run.Order.Binary()
	frames = frames[:min(len(frames), len(out)/each)]
	clear(out)
	for i, address := range frames {
		if entry := out[each*i:]; each != buildIDSize {
			order.PutUint64(entry, address)
		} else if at := c.mappingAt(address); user && at >= 0 && r.setup.Mappings[at].BuildID != nil {
			m := &r.setup.Mappings[at]
			order.PutUint32(entry, buildIDValid)
			copy(entry[buildIDBytes:buildIDOffset], m.BuildID)
			order.PutUint64(entry[buildIDOffset:], m.Offset+address-m.Start)
		} else {
			order.PutUint32(entry, buildIDAddress)
			order.PutUint64(entry[buildIDOffset:], address)
		}
	}
	return each * len(frames)
}

func getStack(c call, to []byte) (uint64, error) { return copyStack(c, to, true) }

func getTaskStack(c call, to []byte) (uint64, error) {
	return copyStack(c, to, c.Arg(0) == taskOf(c).address())
}

func copyStack(c call, to []byte, isCurrent bool) (uint64, error) {
	flags, each := c.Arg(3), 8
	if flags&stackBuildID != 0 {
		each = buildIDSize
	}
	frames, skip := c.frames(flags), int(flags&stackSkip)
	switch {
	case flags&^(stackSkip|stackUser|stackBuildID) != 0, flags&(stackUser|stackBuildID) == stackBuildID, len(to)%each != 0:
		return failZeroed(abi.EINVAL, to)
	case flags&stackUser != 0 && !isCurrent:
		return failZeroed(abi.EOPNOTSUPP, to)
	case skip > len(frames):
		return failZeroed(abi.EFAULT, to)
	}
	return uint64(c.writeFrames(to, frames[skip:], each, true)), nil
}

func getStackID(c call) (uint64, error) {
	r, flags, each := c.run, c.Arg(2), 8
	if c.m.Spec.Flags&abi.StackBuildID != 0 {
		each = buildIDSize
	}
	frames, skip := c.frames(flags), int(flags&stackSkip)
	switch {
	case flags&^(stackSkip|stackUser|stackFast|stackReuse) != 0:
		return errno(abi.EINVAL)
	case skip >= len(frames) || c.m.ValueSize < each:
		return errno(abi.EFAULT)
	}
	if err := c.charge(4 * c.m.ValueSize); err != nil {
		return 0, err
	}
	r.scratch = resize(r.scratch, c.m.ValueSize)
	addresses := r.scratch[:c.writeFrames(r.scratch[:c.m.ValueSize/each*8], frames[skip:], 8, false)]
	// The ID is a bucket, which two stacks may want.
	id := r.jenkins(addresses) & uint32(1<<bits.Len32(c.m.MaxEntries-1)-1)
	c.writeFrames(r.scratch, frames[skip:], each, flags&stackUser != 0)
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

// jenkins is Bob Jenkins's lookup3 on some whole words, at least one.
func (s *System) jenkins(data []byte) uint32 {
	seed := 0xdeadbeef + uint32(len(data))
	v := [3]uint32{seed, seed, seed}
	for {
		for i := 0; i < len(v) && len(data) > 0; i, data = i+1, data[4:] {
			v[i] += get32(data, s.Order)
		}
		if len(data) == 0 {
			break
		}
		for i, turn := range [...]int{4, 6, 8, 16, 19, 4} {
			x, y, z := &v[i%3], &v[(i+1)%3], &v[(i+2)%3]
			*x = (*x - *z) ^ bits.RotateLeft32(*z, turn)
			*z += *y
		}
	}
	for i, turn := range [...]int{14, 11, 25, 16, 4, 14, 24} {
		x, y := &v[(i+2)%3], v[(i+1)%3]
		*x = (*x ^ y) - bits.RotateLeft32(y, turn)
	}
	return v[2]
}
