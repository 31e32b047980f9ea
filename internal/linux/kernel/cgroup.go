package kernel

import (
	"slices"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// The only cgroups are the task's and those above it. Every socket is in the task's, as it is in a test run.

const rootCgroup = 1

// lineage returns the IDs of the cgroups from the root down to the task's.
func (t *Task) lineage() []uint64 {
	if len(t.CgroupAncestors) == 0 && t.CgroupID != rootCgroup {
		return []uint64{rootCgroup, t.CgroupID}
	}
	return append(slices.Clip(t.CgroupAncestors), t.CgroupID)
}

// ancestor returns the ID at a level of the lineage, or 0.
func (t *Task) ancestor(level int64) uint64 {
	if all := t.lineage(); 0 <= level && level < int64(len(all)) {
		return all[level]
	}
	return 0
}

func (t *Task) isUnder(id uint64) bool { return id == rootCgroup || slices.Contains(t.lineage(), id) }

// cgroupAt returns the address of the struct cgroup with an ID.
func (r *Run) cgroupAt(id uint64) uint64 {
	address := cgroupAddress(id)
	if r.memory.From(address) == nil {
		r.keepObject(address, "cgroup", marshal.Optional{"kn": marshal.Optional{"id": id}, "level": slices.Index(r.setup.Task.lineage(), id)})
	}
	return address
}

func cgroupAddress(id uint64) uint64 { return memory.Cgroups + id<<idShift%memory.AreaSize }

// levelOf returns that of the cgroup at an address, or -1.
func (t *Task) levelOf(address uint64) int {
	return slices.IndexFunc(t.lineage(), func(id uint64) bool { return cgroupAddress(id) == address })
}

func getCurrentCgroupID(c call) (uint64, error) { return taskOf(c).CgroupID, nil }
func getCgroupClassID(c call) (uint64, error)   { return uint64(taskOf(c).ClassID), nil }

func getCurrentAncestorCgroupID(c call) (uint64, error) { return taskOf(c).ancestor(c.int32(0)), nil }

func cgroupFromID(c call) (uint64, error) {
	if id := c.Arg(0); id != 0 && taskOf(c).isUnder(id) {
		return c.run.cgroupAt(id), nil
	}
	return 0, nil
}

func cgroupAncestor(c call) (uint64, error) {
	if t, level := taskOf(c), c.int32(1); 0 <= level && level <= int64(t.levelOf(c.Arg(0))) {
		return c.run.cgroupAt(t.ancestor(level)), nil
	}
	return 0, nil
}

func taskUnderCgroup(c call) (uint64, error) {
	t := taskOf(c)
	return truth(c.Arg(1) == cgroupAddress(rootCgroup) || c.Arg(0) == t.address() && t.levelOf(c.Arg(1)) >= 0)
}

// underSlot is for a cgroup array, whose slots hold IDs.
func underSlot(c call, index uint32) (uint64, error) {
	if index >= c.m.MaxEntries {
		return errno(abi.E2BIG)
	}
	id, e := c.m.Slots.Lookup(c.run.key32(index), 0)
	if e != abi.OK {
		return errno(abi.EAGAIN)
	}
	return truth(taskOf(c).isUnder(uint64(get32(id, c.run.Order))))
}

func currentTaskUnderCgroup(c call) (uint64, error) { return underSlot(c, uint32(c.Arg(1))) }

// ofFullSocket returns a helper that answers for the socket that is its first argument, or gives otherwise if that is not a full one.
func ofFullSocket(otherwise abi.Errno, answer func(call) (uint64, error)) func(call) (uint64, error) {
	return func(c call) (uint64, error) {
		s, err := c.socket(0)
		if err == nil {
			s, err = c.fullSocket(s)
		}
		if err != nil || s == nil {
			return otherwise.R0(), err
		}
		return answer(c)
	}
}

var (
	socketCgroupID         = ofFullSocket(abi.OK, getCurrentCgroupID)
	socketClassID          = ofFullSocket(abi.OK, getCgroupClassID)
	socketAncestorCgroupID = ofFullSocket(abi.OK, func(c call) (uint64, error) { return taskOf(c).ancestor(c.int32(1)), nil })
	skbUnderCgroup         = ofFullSocket(abi.ENOENT, func(c call) (uint64, error) { return underSlot(c, uint32(c.Arg(2))) })
)

// inCgroupChain reports whether a hook's programs share a result that they can get and set.
func inCgroupChain(h abi.Hook) bool { return h.CanRefuse() && notPlainLSM(h) }

// notPlainLSM leaves out the LSM programs that belong to no cgroup.
func notPlainLSM(h abi.Hook) bool { return !h.At(ebpf.AttachLSMMac) }

// getRetval reads the context of a getsockopt program, whose field retval is that same result.
func getRetval(c call) (uint64, error) {
	if c.run.program.At(ebpf.AttachCGroupGetsockopt) {
		return uint64(int32(c.run.number("retval"))), nil
	}
	return uint64(c.run.state().retval), nil
}

func setRetval(c call) (uint64, error) {
	if c.run.state().retval = int32(c.Arg(0)); c.run.program.At(ebpf.AttachCGroupGetsockopt) {
		c.run.setNumber("retval", c.Arg(0))
	}
	return c.record(nil, c.int32(0))
}
