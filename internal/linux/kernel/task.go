package kernel

import (
	"cmp"
	"reflect"
	"slices"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
)

// A Task is the thread that a program runs on. The public type explains it.
type Task struct {
	PID, TID, UID, GID uint32
	Comm               string
	CgroupID           uint64
	Address            uint64
	Stack              []uint64

	Fields    map[string]any
	UserStack []uint64

	CgroupAncestors []uint64
	ClassID         uint32

	PIDNamespace, NetNamespace uint64
	InnerPID, InnerTID         uint32
}

// The namespaces that a system starts with, and the device that all are on.
const initialPIDNamespace, initialNetNamespace, namespaceDevice = 0xeffffffc, 1, 4

const (
	longestComm = 15
	// The IDs of tasks and of cgroups choose their addresses, so that each has its own storage.
	idShift = 16
)

func taskOf(c call) *Task { return &c.run.setup.Task }

func (t *Task) tid() uint32 { return cmp.Or(t.TID, t.PID) }

// inner returns the IDs of the process and the thread in their own namespace.
func (t *Task) inner() (pid, tid uint32) {
	return cmp.Or(t.InnerPID, t.PID), cmp.Or(t.InnerTID, t.InnerPID, t.tid())
}

func (t *Task) address() uint64 {
	return cmp.Or(t.Address, memory.Tasks+uint64(t.tid())<<idShift%memory.AreaSize)
}

// AddressOf implements memory.Owner, for tasks too.
func (r *Run) AddressOf(o memory.Object) (uint64, error) {
	v, task := reflect.ValueOf(o.Value), reflect.TypeFor[Task]()
	if v.Kind() != reflect.Struct || !v.CanConvert(task) {
		return r.System.AddressOf(o)
	}
	t := v.Convert(task).Interface().(Task)
	if r.memory.From(t.address()) != nil {
		return t.address(), nil
	}
	return t.address(), r.buildTask(&t)
}

// buildTask puts one in memory, unless something is at its address. Few runs need it.
func (r *Run) buildTask(t *Task) error {
	address := t.address()
	if r.memory.From(address) != nil && t.Fields == nil {
		return nil
	}
	data := make([]byte, max(r.types.SizeOf("task_struct"), 8))
	if err := r.memory.AddLasting(address, data); err != nil {
		return marshal.ErrorAt("the task", err)
	}
	type fields = marshal.Optional
	uid, gid := fields{"val": t.UID}, fields{"val": t.GID}
	credentials := fields{"uid": uid, "euid": uid, "suid": uid, "fsuid": uid, "gid": gid, "egid": gid, "sgid": gid, "fsgid": gid}
	namespace := fields{"ns": fields{"inum": cmp.Or(t.PIDNamespace, initialPIDNamespace)}}
	r.memory.Describe(data, "task_struct", fields{
		"pid": t.tid(), "tgid": t.PID, "comm": t.Comm[:min(len(t.Comm), longestComm)], "group_leader": address,
		"cred": credentials, "real_cred": credentials, "nsproxy": fields{"pid_ns_for_children": namespace},
		"cgroups": fields{"dfl_cgrp": r.cgroupAt(t.CgroupID)},
	})
	if len(t.Fields) == 0 {
		return nil
	}
	layout, err := r.types.Require("task_struct")
	if err != nil {
		return marshal.ErrorAt("task.fields", err)
	}
	return r.memory.Encode("task.fields", t.Fields, layout, data[:r.types.SizeOf("task_struct")], false)
}

func getCurrentTask(c call) (uint64, error) {
	r := c.run
	if !r.hasTask {
		r.hasTask = true
		_ = r.buildTask(&r.setup.Task) // It has no fields of the caller's, and other memory may lie where it would go.
		r.memory.Publish()
	}
	return r.setup.Task.address(), nil
}

func getCurrentPidTgid(c call) (uint64, error) {
	return uint64(taskOf(c).PID)<<32 | uint64(taskOf(c).tid()), nil
}

func getCurrentUIDGID(c call) (uint64, error) {
	return uint64(taskOf(c).GID)<<32 | uint64(taskOf(c).UID), nil
}

func getCurrentComm(c call, to []byte) (uint64, error) {
	if len(to) == 0 {
		return 0, nil
	}
	clear(to)
	copy(to[:min(len(to)-1, longestComm)], taskOf(c).Comm)
	return 0, nil
}

func getNamespacePidTgid(c call, to []byte) (uint64, error) {
	t := taskOf(c)
	if len(to) != 8 || c.Arg(0) != namespaceDevice || c.Arg(1) != cmp.Or(t.PIDNamespace, initialPIDNamespace) {
		return failZeroed(abi.EINVAL, to)
	}
	pid, tid := t.inner()
	put32(to, tid, c.run.Order)
	put32(to[4:], pid, c.run.Order)
	return 0, nil
}

func getNetnsCookie(c call) (uint64, error) {
	if c.Arg(0) == 0 {
		return initialNetNamespace, nil
	}
	return cmp.Or(taskOf(c).NetNamespace, initialNetNamespace), nil
}

func taskFromPID(c call) (uint64, error) { return currentIf(c, taskOf(c).tid()) }

func taskFromInnerPID(c call) (uint64, error) {
	_, tid := taskOf(c).inner()
	return currentIf(c, tid)
}

func currentIf(c call, tid uint32) (uint64, error) {
	if tid == 0 || uint32(c.Arg(0)) != tid {
		return 0, nil
	}
	return getCurrentTask(c)
}

// lacksProcess reports whether the flags of the task at an address say that it is the kernel's own, or is exiting.
func (r *Run) lacksProcess(task uint64) bool {
	const exiting, kernelThread = 1 << 2, 1 << 21
	data := r.outside(task)
	if data == nil {
		return false
	}
	flags, _ := r.types.Number(data, "task_struct", "flags")
	return flags&(exiting|kernelThread) != 0
}

// signal records one for a task of a process. As in Linux, init gets none.
func signal(c call, task uint64, pid uint32, number int64, more ...int64) (uint64, error) {
	const last = 64
	switch {
	case pid == 1, c.run.lacksProcess(task):
		return errno(abi.EPERM)
	case number < 0 || number > last:
		return errno(abi.EINVAL)
	}
	return c.record(nil, slices.Insert(more, 0, number)...)
}

func sendSignal(c call) (uint64, error) {
	return signal(c, taskOf(c).address(), taskOf(c).PID, c.uint32(0))
}

func sendSignalTask(c call) (uint64, error) {
	const thread, process = 0, 1
	if kind := c.int32(2); kind != thread && kind != process {
		return errno(abi.EINVAL)
	}
	pid, _ := c.run.types.Number(c.run.outside(c.Arg(0)), "task_struct", "tgid")
	if c.Arg(0) == taskOf(c).address() {
		pid = uint64(taskOf(c).PID)
	}
	return signal(c, c.Arg(0), uint32(pid), c.int32(1), int64(c.Arg(0)), c.int32(2), int64(c.Arg(3)))
}

// A Mapping is a range of the process's memory. The public type explains it.
type Mapping struct {
	Start, End, Offset, Flags uint64
	Path                      string
	BuildID                   []byte
}

// mappingAt returns the index of the one that holds an address, or -1, and pays for the search.
func (c call) mappingAt(address uint64) int {
	_ = c.Charge(uint64(len(c.run.setup.Mappings))) // An error ends the run by itself.
	return slices.IndexFunc(c.run.setup.Mappings, func(m Mapping) bool { return m.Start <= address && address < m.End })
}

func findVMA(c call) (uint64, error) {
	i := c.mappingAt(c.Arg(1))
	switch {
	case c.Arg(4) != 0:
		return errno(abi.EINVAL)
	case c.Arg(0) == 0 || i < 0:
		return errno(abi.ENOENT)
	}
	_, err := c.Invoke(c.Arg(2), c.Arg(0), madeUpAddress(firstMapping+i), c.Arg(3))
	return 0, err
}
