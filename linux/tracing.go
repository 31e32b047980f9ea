package linux

// Fields is the value of one of the kernel's structs, by the names of its fields. It is laid out
// as the program reads it, and what it leaves out is zero. A value is a number, a bool, the name of
// an enum's value, text, a slice, an IP or MAC address, raw bytes, or more Fields.
//
// A pointer can be given what it points to, so this is all that task->real_parent->tgid needs:
//
//	linux.Fields{"real_parent": linux.Fields{"tgid": 1}}
//
// The same Fields in two places are one object, which later runs can still read. A [Task] stands for its
// struct task_struct, and a struct file, path or dentry can be given as its name, such as "/etc/passwd".
type Fields = map[string]any

// An Object is what a pointer points to, for when the Value does not say enough.
type Object struct {
	// Type names the struct, or declares it in C. It is needed only where neither BTF nor the fields of the Value tell.
	Type string
	// Address is where it lies. By default each gets a place of its own, which an equal one has again in a later run.
	Address uint64
	// User puts it in the memory of the process. The arguments of system calls and uprobes are there already.
	User bool
	// Socket, in place of a Value, is the cookie of one of [Options.Sockets].
	Socket uint64
	Value  any
}

// A Task is the thread that a program runs on.
type Task struct {
	PID, TID, UID, GID uint32 // a TID of 0 means the PID
	Comm               string
	CgroupID           uint64
	// Address is that of its struct task_struct. Unless [RunOptions.Memory] has
	// that, it is built from the rest of the Task, and by default each TID has its own.
	Address uint64
	// Stack has return addresses, innermost first. By default it has just the traced function.
	Stack []uint64

	// Fields sets more of its struct task_struct.
	Fields Fields
	// UserStack is the process's. By default it is the part of Stack that is not in the kernel.
	UserStack []uint64

	// CgroupAncestors has the IDs from the root, which is 1, down to the cgroup's parent.
	CgroupAncestors []uint64
	ClassID         uint32 // of net_cls

	// PIDNamespace is the inode of one, on device 4, and NetNamespace a cookie. 0 means the initial one.
	PIDNamespace, NetNamespace uint64
	// InnerPID and InnerTID are the IDs within that namespace, if they differ.
	InnerPID, InnerTID uint32
}

// A Mapping is a range of the process's memory.
type Mapping struct {
	// Offset is into the file, and Flags are those of vm_flags.
	Start, End, Offset, Flags uint64
	Path                      string
	BuildID                   []byte
}

// A Counter is the reading of a perf event, and the times for which it has been enabled and running.
type Counter struct{ Value, Enabled, Running uint64 }

// A Sysctl is one that is being read, or written if Written is set. Its Name is such as "net/ipv4/tcp_mem".
type Sysctl struct{ Name, Value, Written string }
