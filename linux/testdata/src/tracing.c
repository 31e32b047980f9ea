// Programs that run on a context and memory which the caller makes up.
#include "common.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct task_struct {
	int tgid;
	struct task_struct *real_parent;
	char comm[16];
	unsigned int in_execve : 1;
	long no_such_field;
};

struct file {
	unsigned int f_flags;
};

struct no_such_struct {
	int field;
};
#pragma clang attribute pop

enum pid_type { PIDTYPE_SID, NO_SUCH_VALUE };

// The start of x86-64's.
struct pt_regs {
	__u64 r15, r14, r13, r12, bp, bx, r11, r10, r9, r8, ax, cx, dx, si, di;
};

struct event {
	__u32 pid, parent;
	char comm[16], path[24];
	int stack;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERF_EVENT_ARRAY);
	__type(value, struct event);
} events SEC(".maps");

typedef __u64 frames[4];
MAP(stacks, STACK_TRACE, __u32, frames, 16, 0);
MAP(visits, TASK_STORAGE, int, __u32, 0, BPF_F_NO_PREALLOC);
MAP(traffic, CGROUP_STORAGE, __u64, __u32, 0, 0);
MAP(layout, ARRAY, __u32, __u64, 12, 0);

SEC("kprobe/do_sys_open") int open(struct pt_regs *regs)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct event e = {.pid = bpf_get_current_pid_tgid() >> 32, .parent = BPF_CORE_READ(task, real_parent, tgid)};
	bpf_get_current_comm(e.comm, sizeof e.comm);
	long n = bpf_probe_read_user_str(e.path, sizeof e.path, (void *)regs->si);
	e.stack = bpf_get_stackid(regs, &stacks, 0);
	bpf_printk("%s opens %s", e.comm, e.path);
	bpf_printk("%d %d %d %d\n", 1, 2, 3, n);
	bpf_perf_event_output(regs, &events, BPF_F_CURRENT_CPU, &e, sizeof e);
	return n;
}

SEC("tracepoint/syscalls/sys_enter_kill") int kill(struct { __u64 common, number, pid, signal; } *ctx)
{
	__u32 *count = bpf_task_storage_get(&visits, bpf_get_current_task_btf(), 0, BPF_LOCAL_STORAGE_GET_F_CREATE);
	if (ctx->signal == 9)
		return bpf_task_storage_delete(&visits, bpf_get_current_task_btf());
	return count ? ++*count : -1;
}

SEC("fentry/vfs_read") int read(__u64 *args) { return ((struct file *)args[0])->f_flags + args[2]; }

SEC("lsm/file_open") int deny(__u64 *args) { return ((struct file *)args[0])->f_flags & 1 ? -1 : 0; }

SEC("sockops") int timeout(struct bpf_sock_ops *ops)
{
	ops->reply = ops->op == BPF_SOCK_OPS_TIMEOUT_INIT ? 10 : -1;
	return 1;
}

SEC("cgroup/connect4") int connect(struct bpf_sock_addr *address)
{
	++*(__u32 *)bpf_get_local_storage(&traffic, 0);
	if (address->user_port == bpf_htons(80))
		address->user_port = bpf_htons(8080);
	return address->user_ip4 != bpf_htonl(0x0a000001);
}

SEC("cgroup/dev") int device(struct bpf_cgroup_dev_ctx *ctx) { return ctx->major == 1; }

static void note(__u32 key, __u64 value) { bpf_map_update_elem(&layout, &key, &value, BPF_ANY); }

SEC("raw_tp/sys_enter") int relocated(__u64 *args)
{
	struct task_struct *task = 0;
	note(0, bpf_core_field_offset(task->tgid));
	note(1, bpf_core_field_size(task->comm));
	note(2, bpf_core_field_exists(task->no_such_field));
	note(3, bpf_core_type_size(struct task_struct));
	note(4, bpf_core_type_exists(struct no_such_struct));
	note(5, bpf_core_enum_value(enum pid_type, PIDTYPE_SID));
	note(6, bpf_core_enum_value_exists(enum pid_type, NO_SUCH_VALUE));
	note(7, __builtin_preserve_field_info(task->in_execve, BPF_FIELD_LSHIFT_U64));
	note(8, bpf_core_type_id_kernel(struct task_struct));
	if (bpf_core_field_exists(task->no_such_field))
		note(9, bpf_core_field_offset(task->no_such_field) + bpf_core_enum_value(enum pid_type, NO_SUCH_VALUE));
	return 0;
}

SEC("raw_tp/sys_exit") int unguarded(__u64 *args) { return BPF_CORE_READ((struct task_struct *)args[0], no_such_field); }
