// A kprobe that reports the files under /etc that users other than root open.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

// The start of x86-64's. A function's arguments are in di, si, dx and cx.
struct pt_regs {
	__u64 r15, r14, r13, r12, bp, bx, r11, r10, r9, r8, ax, cx, dx, si, di;
};

struct event {
	__u32 pid, uid;
	char comm[16], path[64];
};

// This puts the type in BTF, so that tests need not declare it.
const struct event *event_type;

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} events SEC(".maps");

__u64 unreadable, lost;

// long do_sys_openat2(int dfd, const char __user *filename, struct open_how *how)
SEC("kprobe/do_sys_openat2") int on_open(struct pt_regs *regs)
{
	struct event e = {.uid = bpf_get_current_uid_gid()};
	if (e.uid == 0)
		return 0;
	if (bpf_probe_read_user_str(e.path, sizeof e.path, (void *)regs->si) < 0) {
		__sync_fetch_and_add(&unreadable, 1);
		return 0;
	}
	if (bpf_strncmp(e.path, 5, "/etc/") != 0)
		return 0;
	e.pid = bpf_get_current_pid_tgid() >> 32;
	bpf_get_current_comm(e.comm, sizeof e.comm);
	if (bpf_ringbuf_output(&events, &e, sizeof e, 0) < 0)
		__sync_fetch_and_add(&lost, 1);
	return 0;
}
