// What a test run lets a tracing program ask. The context is the IDs of the task.
#include "io.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
typedef struct { unsigned val; } kuid_t;
struct cred { kuid_t uid; };
struct kernfs_node { __u64 id; };
struct cgroup { struct kernfs_node *kn; int level; };
struct css_set { struct cgroup *dfl_cgrp; };
struct bio_list { struct bio *head; };
struct task_struct {
	int pid, tgid;
	char comm[16];
	struct task_struct *group_leader;
	const struct cred *cred;
	struct css_set *cgroups;
	struct bio_list *bio_list;
};
#pragma clang attribute pop

extern struct task_struct *bpf_task_from_pid(int) __ksym;
extern void bpf_task_release(struct task_struct *) __ksym;
extern int bpf_copy_from_user_str(void *, __u32, const void *, __u64) __ksym;

struct ids { __u32 tid, pid, uid, gid; };

#define TRACER(name) PROGRAM_AT("raw_tp", name, struct ids, ids)
#define SLEEPER(name) PROGRAM_AT("syscall", name, struct ids, ids)

MAP(groups, CGROUP_ARRAY, __u32, __u32, 2, 0);
MAP(counters, PERF_EVENT_ARRAY, __u32, __u32, 1, 0);
MAP(visits, TASK_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);
typedef __u64 frames[8];
MAP(stacks, STACK_TRACE, __u32, frames, 64, 0);

TRACER(current)
{
	struct task_struct *task = bpf_get_current_task_btf();
	io->results[0] = task->pid == ids->tid && task->tgid == ids->pid && BPF_CORE_READ(task, cred, uid.val) == ids->uid;
	io->results[1] = task->cgroups->dfl_cgrp->kn->id == bpf_get_current_cgroup_id();
	io->results[2] = (long)task->bio_list->head;
	io->results[3] = bpf_current_task_under_cgroup(&groups, io->a);
	io->results[4] = bpf_get_current_ancestor_cgroup_id(io->a * 1000 - 1);
	io->results[5] = bpf_task_pt_regs(task) != 0;
	io->results[6] = bpf_get_attach_cookie(ids);
	bpf_probe_read_kernel_str(io->out, 20, task->comm);
	long first = 5, *n = bpf_task_storage_get(&visits, task, &first, BPF_LOCAL_STORAGE_GET_F_CREATE);
	return n ? ++*n : 0;
}

SLEEPER(by_pid)
{
	struct task_struct *task = bpf_task_from_pid(io->a ? -1 : ids->tid);
	if (!task)
		return -1;
	int same = task->tgid == ids->pid;
	bpf_task_release(task);
	return same;
}

// a picks an address: the task's, the stack's, null, or one that nothing is at in each half.
#define ADDRESS(io, local) (io->a == 0 ? (void *)bpf_get_current_task() : io->a == 1 ? (void *)(local) : io->a == 2 ? 0 : io->a == 3 ? (void *)0x7ffc0000 : (void *)-4096)

TRACER(spaces)
{
	long local = 'x';
	char to[80];
	void *from = ADDRESS(io, &local);
	__u64 size = LENGTH(io->b, 0);
	io->results[0] = bpf_probe_read_user(to, size, from);
	io->results[1] = bpf_probe_read_user_str(to, size, from);
	io->results[2] = bpf_probe_read_kernel(to, size, from);
	io->results[3] = bpf_probe_read(to, size, from);
	if (io->a > 0) {
		io->results[4] = bpf_probe_read_kernel_str(to, size, from);
		io->results[5] = bpf_probe_read_str(to, size, from);
	}
	return 0;
}

SLEEPER(copies)
{
	long local = 'x';
	void *from = ADDRESS(io, &local);
	__builtin_memset(io->out, '.', 24);
	io->results[0] = bpf_copy_from_user(io->out, 4, from);
	io->results[1] = bpf_copy_from_user_task(io->out + 8, LENGTH(io->b, 0), from, bpf_get_current_task_btf(), io->c);
	io->results[2] = bpf_copy_from_user_str(io->out + 16, 4, from, io->c);
	return 0;
}

static long visit(struct task_struct *task, void *vma, void *none) { return 0; }

// These are all refusals, since what Linux has in their place differs from run to run.
TRACER(refusals)
{
	struct bpf_pidns_info info = {1, 1};
	struct bpf_perf_event_value value = {1, 1, 1};
	io->results[0] = bpf_get_ns_current_pid_tgid(io->a, 1, &info, sizeof info) + info.pid;
	io->results[1] = bpf_perf_event_read(&counters, io->a);
	io->results[2] = bpf_perf_event_read_value(&counters, io->a, &value, sizeof value) + value.counter;
	io->results[3] = bpf_find_vma(bpf_get_current_task_btf(), 0, visit, 0, io->b);
	io->results[4] = bpf_send_signal(65 + io->b) + bpf_send_signal_thread(-1);
	io->results[5] = bpf_get_branch_snapshot(io->out, 0, io->b);
	return 0;
}

TRACER(stack)
{
	long n = bpf_get_stack(ids, io->out, LENGTH(io->a, 0), io->b), id = bpf_get_stackid(ids, &stacks, io->b);
	__builtin_memset(io->out, 0, 80);
	io->results[0] = n < 0 ? n : 0;
	io->results[1] = id == -22;
	return 0;
}

SLEEPER(symbols)
{
	__u64 address = 1;
	io->results[0] = bpf_kallsyms_lookup_name((char *)io->text, LENGTH(io->a, 0), io->b, &address) + address;
	io->results[1] = io->b ? bpf_btf_find_by_name_kind((char *)io->text, 8, 4, io->b) : 0;
	return 0;
}

#define BPF_MAP_TYPE_CGRP_STORAGE 32 // which older headers lack
MAP(tallies, CGRP_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);

// Deletes a value, asks for it with the flags a, and deletes it twice more.
#define CYCLE(results, kind, map, owner) ({ \
	long first = 5; \
	bpf_##kind##_storage_delete(&map, owner); \
	long *n = bpf_##kind##_storage_get(&map, owner, &first, io->a); \
	(results)[0] = n ? *n : -1; \
	(results)[1] = bpf_##kind##_storage_delete(&map, owner); \
	(results)[2] = bpf_##kind##_storage_delete(&map, owner); \
})

extern void bpf_rcu_read_lock(void) __ksym;
extern void bpf_rcu_read_unlock(void) __ksym;

SLEEPER(stored)
{
	struct task_struct *task = bpf_get_current_task_btf();
	CYCLE(io->results, task, visits, task);
	bpf_rcu_read_lock();
	struct cgroup *own = task->cgroups->dfl_cgrp;
	CYCLE(io->results + 3, cgrp, tallies, own);
	bpf_rcu_read_unlock();
	return 0;
}

TRACER(task_stack)
{
	long n = bpf_get_task_stack(bpf_get_current_task_btf(), io->out, LENGTH(io->a, 0), io->b);
	__builtin_memset(io->out, 0, 80);
	return n < 0 ? n : 0;
}
