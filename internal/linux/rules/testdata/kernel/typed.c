// Programs that read the kernel's own types. The types here are also the target's.
// A name's first word is the verdict.
#include "../common.h"

struct inode { long number; };
struct file { struct inode *inode; char *name; int flags; };
struct task_struct { int pid; struct task_struct *parent; };

__noinline int vfs_read(struct file *file, long size) { return file->flags + size; }
__noinline int bpf_lsm_file_open(struct file *file) { return file->flags; }
typedef void (*btf_trace_sched_exit)(void *, struct task_struct *);
btf_trace_sched_exit keeps_the_typedef;
struct inode keeps_the_members;
long seen;

extern void bpf_rcu_read_lock(void) __ksym;

extern void bpf_no_such_function(void) __ksym __weak;

#define FILE ((struct file *)ctx[0])

SEC("fentry/vfs_read") int accepted_walk(long *ctx) { seen = FILE->inode->number + ctx[1]; return 0; }
SEC("fentry/vfs_read") int unsafe_argument(long *ctx) { seen = ctx[2]; return 0; }
SEC("fexit/vfs_read") int accepted_result(long *ctx) { seen = ctx[2]; return 0; }
SEC("fentry/vfs_read") int unsafe_string(long *ctx) { seen = *FILE->name; return 0; }
SEC("fentry/vfs_read") int unsafe_write(long *ctx) { FILE->flags = 0; return 0; }
SEC("fentry/vfs_read") int unsafe_past_the_end(long *ctx) { seen = FILE->inode[1].number; return 0; }
SEC("fentry/vfs_read") int unsafe_return(long *ctx) { return 1; }
SEC("fentry/absent") int unsupported_target(long *ctx) { return 0; }
SEC("lsm/file_open") int accepted_denial(long *ctx) { return FILE->flags ? -1 : 0; }
SEC("lsm/file_open") int unsafe_denial(long *ctx) { return 1; }
SEC("tp_btf/sched_exit") int accepted_tracepoint(struct task_struct **ctx) { seen = ctx[0]->parent->pid; return 0; }
SEC("kprobe/f") int accepted_current(void *ctx) { return bpf_get_current_task_btf()->parent->pid; }
SEC("iter/task") int unsupported_iterator(void *ctx) { return 0; }
SEC("tc") int unsupported_kfunc(void *ctx) { bpf_rcu_read_lock(); return 0; }
SEC("tc") int accepted_weak(void *ctx) { if (bpf_no_such_function) bpf_no_such_function(); return 0; }
SEC("tc") int unsupported_helper(void *ctx) { return bpf_this_cpu_ptr(ctx) != 0; }
