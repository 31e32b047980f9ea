// Each program tries some helpers that no test run reaches, at the edges of what they do.
#include "io.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct task_struct { unsigned flags; int tgid; };
struct cgroup { int level; };
struct sk_buff { unsigned len, mark; unsigned char *data; };
struct xdp_buff { void *data, *data_end; };
struct path { struct vfsmount *mnt; struct dentry *dentry; };
struct pt_regs { __u64 si, ip; };
#pragma clang attribute pop

extern int bpf_send_signal_task(struct task_struct *, int, int, __u64) __ksym;
extern int bpf_copy_from_user_str(void *, __u32, const void *, __u64) __ksym;
extern int bpf_copy_from_user_task_str(void *, __u32, const void *, struct task_struct *, __u64) __ksym;
extern struct cgroup *bpf_cgroup_from_id(__u64) __ksym;
extern struct cgroup *bpf_cgroup_ancestor(struct cgroup *, int) __ksym;
extern void *bpf_cast_to_kern_ctx(void *) __ksym;
extern int bpf_path_d_path(struct path *, char *, __u64) __ksym;
extern __u64 *bpf_session_cookie(void) __ksym;
extern _Bool bpf_session_is_return(void) __ksym;
extern int bpf_stream_vprintk_impl(int, const char *, void *, __u32, void *) __ksym;

MAP(samples, PERF_EVENT_ARRAY, __u32, __u32, 1, 0);
MAP(of_sockets, SK_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);
MAP(of_inodes, INODE_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);
#define BPF_MAP_TYPE_CGRP_STORAGE 32 // which older headers lack
MAP(of_cgroups, CGRP_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);
typedef __u64 frame[1];
MAP(stacks, STACK_TRACE, __u32, frame, 1, 0);

#define OR_NONE(pointer) ({ long *found = pointer; found ? *found : -1; })

PROGRAM_AT("cgroup/getsockopt", result, struct bpf_sockopt, ctx)
{
	io->results[0] = bpf_get_retval();
	bpf_set_retval(-5);
	io->results[1] = ctx->retval;
	ctx->retval = -7;
	io->results[2] = bpf_get_retval();
	return 1;
}

PROGRAM_AT("fentry/tcp_v4_rcv", keep, void *, args)
{
	long first = 5;
	io->results[0] = OR_NONE(bpf_sk_storage_get(&of_sockets, args[0], &first, BPF_SK_STORAGE_GET_F_CREATE));
	io->results[1] = bpf_sk_storage_delete(&of_sockets, args[0]);
	io->results[2] = bpf_sk_storage_delete(&of_sockets, args[0]);
	return 0;
}

PROGRAM_AT("lsm/inode_permission", label, void *, args)
{
	long first = io->a;
	struct cgroup *root = bpf_cgroup_from_id(1);
	io->results[0] = OR_NONE(bpf_inode_storage_get(&of_inodes, args[0], &first, io->b));
	io->results[1] = OR_NONE(bpf_cgrp_storage_get(&of_cgroups, root, &first, io->b));
	io->results[2] = io->c ? bpf_inode_storage_delete(&of_inodes, args[0]) + bpf_cgrp_storage_delete(&of_cgroups, root) : 0;
	return 0;
}

PROGRAM_AT("lsm/bprm_creds_for_exec", secure, void *, args)
{
	io->results[0] = bpf_bprm_opts_set(args[0], io->a);
	io->results[1] = bpf_get_func_ret(args, (__u64 *)&io->results[2]);
	return 0;
}

PROGRAM_AT("fentry/security_path_chmod", name, struct path *, args)
{
	io->results[0] = bpf_path_d_path(args[0], io->out, 8);
	io->results[1] = bpf_get_func_ret(args, (__u64 *)&io->results[2]);
	return !args[0]->dentry;
}

PROGRAM_AT("raw_tp/sys_enter", top, void, ctx)
{
	struct cgroup *root = bpf_cgroup_from_id(1);
	io->results[0] = bpf_get_current_ancestor_cgroup_id(0);
	io->results[1] = bpf_cgroup_ancestor(root, 0) == root;
	return root->level;
}

__u64 deep[200];

// a has the flags. The argument is another task.
PROGRAM_AT("fentry/wake_up_new_task", walk, struct task_struct *, args)
{
	io->results[0] = bpf_get_stack(args, deep, sizeof deep, io->a);
	io->results[1] = deep[0];
	io->results[2] = bpf_get_task_stack(args[0], deep, io->b, io->a);
	return 0;
}

PROGRAM_AT("kprobe/schedule", identify, void, ctx) { return bpf_get_stackid(ctx, &stacks, io->a); }

PROGRAM_AT("fentry/do_exit", interfere, struct task_struct *, args)
{
	struct task_struct *current = bpf_get_current_task_btf();
	io->results[0] = bpf_send_signal_thread(10);
	io->results[1] = bpf_probe_write_user((void *)io->a, "x", 1);
	io->results[2] = bpf_send_signal_task(args[0], 12, 1, 77);
	return current->flags + current->tgid;
}

PROGRAM_AT("uprobe.s/a:b", fetch, void, ctx)
{
	struct task_struct *task = bpf_get_current_task_btf();
	void *from = (void *)io->a;
	__builtin_memset(io->out, '.', 24);
	io->results[0] = bpf_copy_from_user(io->out, 2, from);
	io->results[1] = bpf_copy_from_user_task(io->out + 2, 2, from, task, 0);
	io->results[2] = bpf_copy_from_user_str(io->out + 4, 6, from, io->b);
	io->results[3] = bpf_copy_from_user_task_str(io->out + 10, 6, from, task, io->b);
	io->results[4] = bpf_copy_from_user_task_str(io->out + 16, 3, from, task, io->b);
	return 0;
}

PROGRAM_AT("kprobe/vfs_read+0x10", inside, struct pt_regs, ctx)
{
	io->results[0] = bpf_get_func_ip(ctx);
	io->results[1] = ctx->ip;
	bpf_snprintf(io->out, 80, "%pS %pB", (__u64[]){io->a, io->a}, 16);
	bpf_printk("a%cb", 0);
	return bpf_stream_vprintk_impl(1, "%d\n", (__u64[]){4}, 8, 0);
}

SEC("kprobe.session/vfs_read") int session(void *ctx)
{
	__u64 *cookie = bpf_session_cookie();
	if (!bpf_session_is_return())
		*cookie = bpf_get_current_pid_tgid();
	return *cookie;
}

PROGRAM_AT("sk_msg", message, void, ctx) { return bpf_perf_event_output(ctx, &samples, io->a << 32, "m", 1); }
PROGRAM_AT("sk_skb", stream, void, ctx) { return bpf_perf_event_output(ctx, &samples, io->a << 32, "s", 1); }

PROGRAM_AT("fentry/xdp_do_redirect", dump, struct xdp_buff *, args)
{
	io->results[0] = args[0]->data_end - args[0]->data;
	return bpf_xdp_output(args[0], &samples, io->a << 32, "x", 1);
}

PROGRAM_AT("perf_event", branches, void, ctx)
{
	io->results[0] = bpf_get_branch_snapshot(io->out, 30, io->a);
	io->results[1] = bpf_read_branch_records(ctx, 0, 0, BPF_F_GET_BRANCH_RECORDS_SIZE);
	return 0;
}

PROGRAM(behind)
{
	struct sk_buff *inner = bpf_cast_to_kern_ctx(skb);
	skb->mark = 6;
	io->results[0] = inner->len;
	io->results[1] = inner->mark;
	return bpf_probe_read_kernel(io->out, 2, inner->data);
}

struct pair { int first; char name[4]; };

PROGRAM_AT("iter/task", show, struct seq_file **, ctx)
{
	struct pair pair = {-1, "ab"};
	struct btf_ptr value = {&pair, bpf_core_type_id_local(struct pair)};
	io->results[0] = bpf_snprintf_btf(io->out, 20, &value, sizeof value, BTF_F_COMPACT);
	return bpf_seq_printf_btf(0, &value, sizeof value, BTF_F_COMPACT | BTF_F_NONAME);
}

SEC("lirc_mode2") int remote(unsigned *sample)
{
	return bpf_rc_keydown(sample, 2, 1ull << 40, 1) + bpf_rc_repeat(sample) + bpf_rc_pointer_rel(sample, -1, 3);
}

PROGRAM_AT("syscall", look_up, void, ctx)
{
	io->results[0] = bpf_kallsyms_lookup_name("vfs_read", 9, 0, (__u64 *)&io->results[1]);
	io->results[2] = bpf_btf_find_by_name_kind("pair", 5, 4, 0);
	io->results[3] = bpf_btf_find_by_name_kind("pair", 5, 5, 0);
	return 0;
}

PROGRAM_AT("cgroup_skb/egress", belong, struct __sk_buff, skb)
{
	io->results[0] = bpf_sk_cgroup_id(skb->sk);
	io->results[1] = bpf_sk_ancestor_cgroup_id(skb->sk, 1);
	io->results[2] = bpf_skb_ancestor_cgroup_id(skb, 2);
	return 1;
}

extern struct task_struct *bpf_task_from_vpid(int) __ksym;
extern struct task_struct *bpf_task_acquire(struct task_struct *) __ksym;
extern void *bpf_rdonly_cast(const void *, __u32) __ksym;

PROGRAM_AT("syscall", by_inner_pid, void, ctx)
{
	struct task_struct *task = bpf_task_from_vpid(io->a);
	return task ? ((struct task_struct *)bpf_rdonly_cast(bpf_task_acquire(task), 0))->tgid : -1;
}

struct alarm { struct bpf_timer timer; };
MAP(alarms, ARRAY, __u32, struct alarm, 1, 0);

static int ring(void *map, __u32 *key, struct alarm *alarm) { return 0; }

// a is the time, and b has the flags.
PROGRAM(arm)
{
	struct alarm *alarm = ONLY(alarms);
	if (!alarm)
		return -1;
	bpf_timer_init(&alarm->timer, &alarms, 1);
	bpf_timer_set_callback(&alarm->timer, ring);
	return bpf_timer_start(&alarm->timer, io->a, io->b);
}
