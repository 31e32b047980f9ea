// Tracing programs in the manner of real tools. No test run can give these what they read.
#include "io.h"

#include <bpf/bpf_core_read.h>

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct pt_regs { __u64 r10, r9, r8, ax, cx, dx, si, di, ip; };
struct qstr { __u32 len; const char *name; };
struct dentry { struct dentry *d_parent; struct qstr d_name; };
struct path { struct vfsmount *mnt; struct dentry *dentry; };
struct file { unsigned f_flags; struct path f_path; void *private_data; };
struct kernfs_node { __u64 id; };
struct cgroup { struct kernfs_node *kn; int level; };
struct task_struct { int pid, tgid; struct task_struct *real_parent; char comm[16]; };
struct vm_area_struct { unsigned long vm_start; struct file *vm_file; };
struct sock_common { __be32 skc_daddr; __be16 skc_dport; __u16 skc_num; };
struct sock { struct sock_common __sk_common; __u16 sk_protocol; };
struct tcp_sock { struct sock sk; __u32 srtt_us; };
struct sk_buff { unsigned len; unsigned char *data; };
struct rq { int nr_running; };
struct bpf_iter_meta { struct seq_file *seq; };
struct bpf_iter__task { struct bpf_iter_meta *meta; struct task_struct *task; };
struct trace_event_raw_sys_enter { __u64 common; long id; unsigned long args[6]; };
struct trace_event_raw_exec { __u64 common; __u32 __data_loc_filename; int pid; char __data[0]; };
#pragma clang attribute pop

struct exec {
	int parent;
	char comm[16];
	char args[40];
} *exec_type;

struct opened {
	int flags;
	__u16 words[];
} *opened_type;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} events SEC(".maps");

MAP(samples, PERF_EVENT_ARRAY, __u32, __u32, 2, 0);
MAP(groups, CGROUP_ARRAY, __u32, __u32, 2, 0);
struct start { __u64 time; const char *name; };
MAP(starts, HASH, __u32, struct start, 4, 0);
typedef struct bpf_stack_build_id frames[2];
MAP(stacks, STACK_TRACE, __u32, frames, 16, BPF_F_STACK_BUILD_ID);

SEC("tp/syscalls/sys_enter_execve") int execve(struct trace_event_raw_sys_enter *ctx)
{
	struct exec e = {BPF_CORE_READ((struct task_struct *)bpf_get_current_task(), real_parent, tgid)};
	bpf_get_current_comm(e.comm, sizeof e.comm);
	__u64 used = 0;
	for (const char **argv = (void *)ctx->args[1], *arg; used < 20 && !bpf_probe_read_user(&arg, 8, argv) && arg; argv++)
		used += bpf_probe_read_user_str(e.args + used, 16, arg) & 31;
	return bpf_ringbuf_output(&events, &e, __builtin_offsetof(struct exec, args) + used, 0);
}

SEC("ksyscall/openat") int enter(struct pt_regs *ctx)
{
	struct pt_regs *call = (void *)ctx->di;
	__u32 tid = bpf_get_current_pid_tgid();
	struct start s = {bpf_ktime_get_ns(), (void *)BPF_CORE_READ(call, si)};
	bpf_map_update_elem(&starts, &tid, &s, 0);
	return BPF_CORE_READ(call, r10) + BPF_CORE_READ((struct pt_regs *)bpf_task_pt_regs(bpf_get_current_task_btf()), dx);
}

SEC("kretsyscall/openat") int leave(struct pt_regs *ctx)
{
	__u32 tid = bpf_get_current_pid_tgid();
	struct start *s = bpf_map_lookup_elem(&starts, &tid);
	if (!s)
		return -1;
	__u16 record[] = {ctx->ax, 0, bpf_ktime_get_ns() - s->time, 8};
	bpf_map_delete_elem(&starts, &tid);
	return bpf_ringbuf_output(&events, record, sizeof record, 0);
}

PROGRAM_AT("tp/sched/sched_process_exec", located, struct trace_event_raw_exec, ctx)
{
	io->results[0] = bpf_probe_read_user_str(io->text, 8, (char *)ctx + (ctx->__data_loc_filename & 0xffff));
	return bpf_probe_read_kernel_str(io->out, 40, (char *)ctx + (ctx->__data_loc_filename & 0xffff));
}

PROGRAM_AT("fexit/vfs_read", read, __u64, args)
{
	struct file *file = (void *)args[0];
	io->results[0] = bpf_d_path(&file->f_path, io->out, LENGTH(io->a, 1));
	bpf_probe_read_kernel_str(io->text, 80, file->f_path.dentry->d_parent->d_name.name);
	io->results[1] = bpf_get_func_arg_cnt(args);
	io->results[2] = bpf_get_func_arg(args, io->b, (__u64 *)&io->results[3]);
	bpf_get_func_ret(args, (__u64 *)&io->results[4]);
	io->results[5] = bpf_get_attach_cookie(args);
	io->results[6] = bpf_get_func_ip(args);
	io->results[7] = (long)bpf_sock_from_file(file);
	return file->f_flags;
}

SEC("fentry/wake_up_new_task") int circle(struct task_struct **args)
{
	struct task_struct *task = args[0];
	return (task->real_parent->real_parent == task) + 2 * (args[1] == task) + 4 * task->real_parent->pid;
}

PROGRAM_AT("fentry/tcp_connect", connect, struct sock *, args)
{
	struct sock *sk = args[0];
	struct tcp_sock *tcp = bpf_skc_to_tcp_sock(sk);
	io->results[0] = bpf_ntohl(sk->__sk_common.skc_daddr);
	io->results[1] = bpf_ntohs(BPF_CORE_READ(sk, __sk_common.skc_dport));
	io->results[2] = tcp ? tcp->srtt_us : -1L;
	io->results[3] = ((struct tcp_sock *)sk)->srtt_us;
	return bpf_get_socket_cookie(sk);
}

SEC("fentry/ip_rcv") int capture(struct sk_buff **args)
{
	char mark = args[0]->len + !args[0]->data;
	return bpf_skb_output(args[0], &samples, 2ull << 32 | BPF_F_CURRENT_CPU, &mark, 1);
}

PROGRAM_AT("kprobe/do_unlinkat", intervene, struct pt_regs, ctx)
{
	io->results[0] = bpf_probe_write_user((void *)ctx->si, "new", 3);
	io->results[1] = bpf_probe_read_user_str(io->out, 40, (void *)ctx->si);
	io->results[2] = bpf_send_signal(9);
	bpf_snprintf((char *)io->text, 80, "%ps %pS", (__u64[]){ctx->ip, ctx->ip + 4}, 16);
	return bpf_override_return(ctx, -13);
}

static long note_mapping(struct task_struct *task, struct vm_area_struct *vma, struct io **io)
{
	(*io)->results[7] = vma->vm_start;
	return bpf_probe_read_kernel_str((*io)->text, 80, vma->vm_file->f_path.dentry->d_name.name);
}

PROGRAM_AT("perf_event", sample, void, ctx)
{
	struct bpf_perf_event_value value;
	__u64 kernel[2], branches[3];
	io->results[0] = bpf_get_stack(ctx, io->out, 64, BPF_F_USER_STACK | BPF_F_USER_BUILD_ID);
	io->results[1] = bpf_get_task_stack(bpf_get_current_task_btf(), kernel, sizeof kernel, 0) + kernel[0];
	io->results[2] = bpf_perf_prog_read_value(ctx, &value, sizeof value) ?: value.counter;
	io->results[3] = bpf_perf_event_read(&samples, BPF_F_CURRENT_CPU);
	io->results[4] = bpf_perf_event_read_value(&samples, 0, &value, sizeof value) ?: value.running;
	io->results[5] = bpf_read_branch_records(ctx, branches, sizeof branches, 0) + branches[1];
	io->results[6] = bpf_find_vma(bpf_get_current_task_btf(), 0x401234, note_mapping, &io, 0);
	return bpf_get_stackid(ctx, &stacks, BPF_F_USER_STACK);
}

extern struct cgroup *bpf_cgroup_from_id(__u64) __ksym;
extern struct cgroup *bpf_cgroup_ancestor(struct cgroup *, int) __ksym;
extern long bpf_task_under_cgroup(struct task_struct *, struct cgroup *) __ksym;

PROGRAM_AT("raw_tp/sys_enter", contained, void, ctx)
{
	struct bpf_pidns_info inner;
	struct cgroup *own = bpf_cgroup_from_id(bpf_get_current_cgroup_id()), *above = own ? bpf_cgroup_ancestor(own, 1) : 0;
	io->results[0] = bpf_current_task_under_cgroup(&groups, 0);
	io->results[1] = bpf_current_task_under_cgroup(&groups, 1);
	io->results[2] = bpf_get_current_ancestor_cgroup_id(1);
	io->results[3] = above ? above->kn->id + 100 * above->level + 1000 * bpf_task_under_cgroup(bpf_get_current_task_btf(), above) : -1;
	io->results[4] = bpf_get_ns_current_pid_tgid(4, 77, &inner, sizeof inner) ?: 100 * inner.tgid + inner.pid;
	return 0;
}

extern const struct rq runqueues __ksym __weak;

SEC("raw_tp/sys_exit") int queued(void *ctx)
{
	struct rq *other = bpf_per_cpu_ptr(&runqueues, 1);
	return ((struct rq *)bpf_this_cpu_ptr(&runqueues))->nr_running + 10 * (other ? other->nr_running : 9);
}

SEC("iter/task") int list(struct bpf_iter__task *ctx)
{
	struct task_struct *task = ctx->task;
	if (!task)
		return bpf_seq_write(ctx->meta->seq, "end", 3);
	return !ctx->meta->seq + bpf_seq_printf(ctx->meta->seq, "%5d %s\n", 8, (__u64[]){task->tgid, (__u64)task->comm}, 16);
}

PROGRAM_AT("cgroup/sysctl", tune, struct bpf_sysctl, ctx)
{
	io->results[0] = bpf_sysctl_get_name(ctx, io->out, LENGTH(io->a, 1), io->b);
	io->results[1] = bpf_sysctl_get_current_value(ctx, (char *)io->text, 8);
	io->results[2] = bpf_sysctl_set_new_value(ctx, "12", 2);
	io->results[3] = bpf_sysctl_get_new_value(ctx, (char *)io->text + 4, 8);
	bpf_set_retval(-5);
	io->results[4] = bpf_get_retval();
	return ctx->write;
}

// These two keep a pointer from a function's entry to its exit, and return it.
struct sk_buff *pending;

SEC("fentry/ip_output") int queue(struct sk_buff **args) { return (long)(pending = args[0]) >> 12; }

SEC("kretprobe/ip_output") int sent(struct pt_regs *ctx) { return BPF_CORE_READ(pending, len); }

SEC("kretsyscall/openat") int rename_after(struct pt_regs *ctx)
{
	char name[4];
	__u32 tid = bpf_get_current_pid_tgid();
	struct start *s = bpf_map_lookup_elem(&starts, &tid);
	if (!s || (ctx->ax && bpf_probe_write_user((void *)s->name, "b", 1)))
		return -1;
	return bpf_probe_read_user_str(name, sizeof name, s->name) < 0 ? -2 : name[0];
}

// What libbpf's usdt.bpf.h keeps of where a probe's arguments are.
struct usdt_spec {
	struct { __u64 val_off; int arg_type; short reg_off; char arg_signed, arg_bitshift; } args[3];
	short arg_cnt;
};

MAP(__bpf_usdt_specs, ARRAY, int, struct usdt_spec, 2, 0);

SEC("usdt") int marked(struct pt_regs *ctx)
{
	int id = bpf_get_attach_cookie(ctx);
	long second = 0;
	struct usdt_spec *spec = bpf_map_lookup_elem(&__bpf_usdt_specs, &id);
	if (spec && spec->args[1].arg_type == 1)
		bpf_probe_read_kernel(&second, 8, (void *)ctx + spec->args[1].reg_off);
	return spec ? 100 * spec->arg_cnt + second : -1;
}
