#include "common.h"

struct big { char bytes[600]; };
struct task_struct { long state; int pid; };

MAP(scratch, PERCPU_ARRAY, __u32, struct big, 1);
MAP(counts, HASH, __u32, __u64, 8);
MAP(programs, PROG_ARRAY, __u32, __u32, 4);
__u32 table[16], total;

// Older headers lack the struct. A loader matches it with the kernel's by kind, not by name.
struct numbers { __u64 opaque; };
extern int bpf_iter_num_new(struct numbers *it, int start, int end) __ksym;
extern int *bpf_iter_num_next(struct numbers *it) __ksym;
extern void bpf_iter_num_destroy(struct numbers *it) __ksym;

SEC("tc") int bad_buffer_overrun(struct __sk_buff *skb)
{
	char header[16];
	return bpf_skb_load_bytes(skb, 0, header, 20); //! runs outside the stack
}

SEC("tc") int good_buffer_overrun(struct __sk_buff *skb)
{
	char header[16];
	return bpf_skb_load_bytes(skb, 0, header, sizeof(header));
}

SEC("tc") int bad_unbounded_size(struct __sk_buff *skb)
{
	char copy[64];
	return bpf_skb_load_bytes(skb, 0, copy, skb->len); //! no useful upper bound
}

SEC("tc") int good_unbounded_size(struct __sk_buff *skb)
{
	char copy[64];
	return bpf_skb_load_bytes(skb, 0, copy, (skb->len & 63) + 1);
}

SEC("tc") int bad_zero_size(struct __sk_buff *skb)
{
	char copy[64];
	return bpf_skb_load_bytes(skb, 0, copy, skb->len & 63); //! may be 0
}

SEC("tc") int good_zero_size(struct __sk_buff *skb)
{
	char copy[64];
	__u64 size = skb->len & 63;
	OPAQUE(size);
	return size ? bpf_skb_load_bytes(skb, 0, copy, size) : 0;
}

SEC("kprobe/do_exit") int bad_error_as_size(void *ctx)
{
	char name[32], copy[32];
	long size = bpf_probe_read_kernel_str(name, sizeof(name), ctx);
	return ((long (*)(void *, long, void *))bpf_probe_read_kernel)(copy, size, name); //! may be negative
}

SEC("kprobe/do_exit") int good_error_as_size(void *ctx)
{
	char name[32], copy[32];
	long size = bpf_probe_read_kernel_str(name, sizeof(name), ctx);
	if (size < 0)
		return 0;
	return ((long (*)(void *, long, void *))bpf_probe_read_kernel)(copy, size, name);
}

SEC("tc") int bad_stack_index(struct __sk_buff *skb)
{
	volatile char digits[16] = {};
	return digits[skb->mark & 31]; //! runs outside the stack
}

SEC("tc") int good_stack_index(struct __sk_buff *skb)
{
	volatile char digits[16] = {};
	return digits[skb->mark & 15];
}

SEC("kprobe/do_exit") int bad_kernel_pointer(void *ctx)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	return task->pid; //! through a number
}

SEC("kprobe/do_exit") int good_kernel_pointer(void *ctx)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	int pid = 0;
	bpf_probe_read_kernel(&pid, sizeof(pid), &task->pid);
	return pid;
}

SEC("kprobe/do_exit") int bad_second_parameter(void *ctx, long code) //! r2 is read before it is set
{
	return code;
}

SEC("kprobe/do_exit") int good_second_parameter(long *registers)
{
	return registers[14];
}

SEC("tracepoint/sched/sched_switch") int bad_common_fields(int *ctx)
{
	return ctx[1]; //! cannot use trace_event_raw.common
}

SEC("tracepoint/sched/sched_switch") int good_common_fields(int *ctx)
{
	return bpf_get_current_pid_tgid() + ctx[6];
}

SEC("tc") int bad_writes_length(struct __sk_buff *skb)
{
	skb->len = 64; //! cannot write __sk_buff.len
	return 0;
}

SEC("tc") int good_writes_length(struct __sk_buff *skb)
{
	return bpf_skb_change_tail(skb, 64, 0);
}

SEC("xdp") int bad_context_type(struct __sk_buff *skb)
{
	return skb->ifindex; //! struct xdp_md has no field at offset 40
}

SEC("xdp") int good_context_type(struct xdp_md *ctx)
{
	return ctx->ingress_ifindex;
}

SEC("tc") int bad_field_of_other_type(struct __sk_buff *skb)
{
	return skb->remote_port; //! cannot use __sk_buff.remote_port
}

SEC("cgroup_skb/egress") int good_field_of_other_type(struct __sk_buff *skb)
{
	return skb->remote_port != 0;
}

SEC("cgroup/connect4") int bad_address_family(struct bpf_sock_addr *ctx)
{
	return ctx->user_ip6[0] != 0; //! cannot use bpf_sock_addr.user_ip6
}

SEC("cgroup/connect6") int good_address_family(struct bpf_sock_addr *ctx)
{
	return ctx->user_ip6[0] != 0;
}

SEC("tc") int bad_indexes_context(struct __sk_buff *skb)
{
	return skb->cb[skb->mark & 3]; //! at an offset that varies
}

SEC("tc") int good_indexes_context(struct __sk_buff *skb)
{
	volatile __u32 cb[4] = { skb->cb[0], skb->cb[1], skb->cb[2], skb->cb[3] };
	return cb[skb->mark & 3];
}

SEC("xdp") int bad_helper_of_other_type(struct xdp_md *ctx)
{
	char first;
	return bpf_skb_load_bytes(ctx, 0, &first, 1); //! xdp programs cannot call bpf_skb_load_bytes
}

SEC("xdp") int good_helper_of_other_type(struct xdp_md *ctx)
{
	char first;
	return bpf_xdp_load_bytes(ctx, 0, &first, 1);
}

SEC("tc") int bad_data_for_context(struct __sk_buff *skb)
{
	return bpf_skb_pull_data(DATA(skb), 14); //! must be the program's context
}

SEC("tc") int good_data_for_context(struct __sk_buff *skb)
{
	return bpf_skb_pull_data(skb, 14);
}

SEC("cgroup_skb/ingress") int bad_result(struct __sk_buff *skb)
{
	return XDP_PASS; //! must return 0 or 1
}

SEC("cgroup_skb/ingress") int good_result(struct __sk_buff *skb)
{
	return 1;
}

SEC("sockops") int bad_returns_error(struct bpf_sock_ops *ops)
{
	return bpf_sock_ops_cb_flags_set(ops, 1); //! must return 0 or 1
}

SEC("sockops") int good_returns_error(struct bpf_sock_ops *ops)
{
	bpf_sock_ops_cb_flags_set(ops, 1);
	return 1;
}

SEC("tc") int bad_format_on_stack(struct __sk_buff *skb)
{
	char text[16], format[] = "%d";
	__u64 values[] = { skb->len };
	return bpf_snprintf(text, sizeof(text), format, values, sizeof(values)); //! must be a constant string
}

SEC("tc") int good_format_on_stack(struct __sk_buff *skb)
{
	static const char format[] = "%d";
	char text[16];
	__u64 values[] = { skb->len };
	return bpf_snprintf(text, sizeof(text), format, values, sizeof(values));
}

SEC("tc") int bad_unbounded_loop(struct __sk_buff *skb)
{
	__u32 length = skb->len;
#pragma nounroll
	for (__u32 i = 0; i < length; i++) //! loop is too complex
		*(volatile __u32 *)&total = i;
	return 0;
}

SEC("tc") int good_unbounded_loop(struct __sk_buff *skb)
{
	__u32 length = skb->len;
#pragma nounroll
	for (__u32 i = 0; i < length && i < 1500; i++)
		*(volatile __u32 *)&total = i;
	return 0;
}

SEC("tc") int bad_busy_wait(struct __sk_buff *skb)
{
	while (*(volatile __u32 *)&total) //! may never end
		;
	return 0;
}

SEC("tc") int good_busy_wait(struct __sk_buff *skb)
{
	for (int tries = 0; tries < 100 && *(volatile __u32 *)&total; tries++)
		;
	return 0;
}

static long add_one(__u64 i, void *unused)
{
	total += 1;
	return 0;
}

SEC("tc") int bad_long_loop(struct __sk_buff *skb)
{
#pragma nounroll
	for (int i = 0; i < 1000000; i++) //! loop is too complex
		*(volatile __u32 *)&total += 1;
	return 0;
}

SEC("tc") int good_long_loop(struct __sk_buff *skb)
{
	return bpf_loop(1000000, add_one, 0, 0);
}

static long bad_loop_index_body(__u64 i, void *unused)
{
	table[(__u32)i] = 0; //! of the section .bss
	return 0;
}

SEC("tc") int bad_loop_index(struct __sk_buff *skb)
{
	return bpf_loop(16, bad_loop_index_body, 0, 0);
}

static long good_loop_index_body(__u64 i, void *unused)
{
	if (i >= 16)
		return 1;
	table[i] = 0;
	return 0;
}

SEC("tc") int good_loop_index(struct __sk_buff *skb)
{
	return bpf_loop(16, good_loop_index_body, 0, 0);
}

static long bad_cursor_body(__u64 i, __u64 *cursor)
{
	table[(*cursor)++] = 0; //! of the section .bss
	return 0;
}

SEC("tc") int bad_cursor(struct __sk_buff *skb)
{
	__u64 cursor = 0;
	return bpf_loop(100, bad_cursor_body, &cursor, 0);
}

static long good_cursor_body(__u64 i, __u64 *cursor)
{
	table[(*cursor)++] = 0;
	return 0;
}

SEC("tc") int good_cursor(struct __sk_buff *skb)
{
	__u64 cursor = 0;
	return bpf_loop(4, good_cursor_body, &cursor, 0);
}

static long bad_callback_result_body(void *map, __u32 *key, __u64 *value, void *unused)
{
	return -1; //! must return 0 or 1
}

SEC("tc") int bad_callback_result(struct __sk_buff *skb)
{
	return bpf_for_each_map_elem(&counts, bad_callback_result_body, 0, 0);
}

static long good_callback_result_body(void *map, __u32 *key, __u64 *value, void *unused)
{
	*value = *key;
	return 1;
}

SEC("tc") int good_callback_result(struct __sk_buff *skb)
{
	return bpf_for_each_map_elem(&counts, good_callback_result_body, 0, 0);
}

SEC("tc") int bad_callback_context(struct __sk_buff *skb)
{
	return bpf_loop(4, add_one, skb, 0); //! must be a pointer to the stack
}

SEC("tc") int good_callback_context(struct __sk_buff *skb)
{
	struct { struct __sk_buff *skb; } closure = { skb };
	return bpf_loop(4, add_one, &closure, 0);
}

SEC("tc") int bad_iterator_leak(struct __sk_buff *skb)
{
	struct numbers it;
	bpf_iter_num_new(&it, 0, skb->len); //! without releasing it
	for (int *i; (i = bpf_iter_num_next(&it));)
		if (table[*i & 15])
			return 1;
	bpf_iter_num_destroy(&it);
	return 0;
}

SEC("tc") int good_iterator_leak(struct __sk_buff *skb)
{
	struct numbers it;
	int found = 0;
	bpf_iter_num_new(&it, 0, skb->len);
	for (int *i; (i = bpf_iter_num_next(&it));)
		found += table[*i & 15] != 0;
	bpf_iter_num_destroy(&it);
	return found;
}

static __noinline int bad_recursion_body(int n)
{
	if (n < 2)
		return n;
	return bad_recursion_body(n - 1) * bad_recursion_body(n - 2) + n; //! recursive call
}

SEC("tc") int bad_recursion(struct __sk_buff *skb)
{
	return bad_recursion_body(skb->mark & 7);
}

SEC("tc") int good_recursion(struct __sk_buff *skb)
{
	int a = 0, b = 1;
	for (int n = 2; n < 8; n++) {
		int next = a * b + n;
		a = b, b = next;
	}
	return b;
}

static __noinline int load_300(struct __sk_buff *skb)
{
	char copy[300];
	return bpf_skb_load_bytes(skb, 0, copy, sizeof(copy));
}

SEC("tc") int bad_deep_stack(struct __sk_buff *skb)
{
	char copy[300];
	bpf_skb_load_bytes(skb, 0, copy, sizeof(copy));
	return load_300(skb); //! needs 608 bytes of stack
}

SEC("tc") int good_deep_stack(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct big *copy = bpf_map_lookup_elem(&scratch, &key);
	if (copy)
		bpf_skb_load_bytes(skb, 0, copy, 300);
	return load_300(skb);
}

static __noinline int dispatch(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &programs, 0);
	return skb->len;
}

SEC("tc") int bad_tail_call_stack(struct __sk_buff *skb)
{
	char copy[300];
	bpf_skb_load_bytes(skb, 0, copy, sizeof(copy));
	return dispatch(skb); //! makes a tail call while its callers hold 304 bytes
}

SEC("tc") int good_tail_call_stack(struct __sk_buff *skb)
{
	load_300(skb);
	return dispatch(skb);
}

__noinline int bad_global_pointer_body(__u32 *value)
{
	return *value; //! may be NULL
}

SEC("tc") int bad_global_pointer(struct __sk_buff *skb)
{
	return bad_global_pointer_body(&total);
}

__noinline int good_global_pointer_body(__u32 *value)
{
	return value ? *value : 0;
}

SEC("tc") int good_global_pointer(struct __sk_buff *skb)
{
	return good_global_pointer_body(&total);
}

__noinline int bad_global_index_body(__u64 i)
{
	return table[i]; //! hugely negative
}

SEC("tc") int bad_global_index(struct __sk_buff *skb)
{
	return bad_global_index_body(skb->mark & 15);
}

static __noinline int good_global_index_body(__u64 i)
{
	return table[i];
}

SEC("tc") int good_global_index(struct __sk_buff *skb)
{
	return good_global_index_body(skb->mark & 15);
}

__noinline int pull(struct __sk_buff *skb)
{
	return bpf_skb_pull_data(skb, 64);
}

SEC("tc") int bad_global_moves_packet(struct __sk_buff *skb)
{
	__u8 *data = DATA(skb);
	if ((void *)(data + 1) > END(skb))
		return 0;
	pull(skb);
	return *data; //! may have moved the packet
}

SEC("tc") int good_global_moves_packet(struct __sk_buff *skb)
{
	pull(skb);
	__u8 *data = DATA(skb);
	return (void *)(data + 1) > END(skb) ? 0 : *data;
}

static __noinline int twice(int n) { return 2 * n; }
static __noinline int thrice(int n) { return 3 * n; }

SEC("tc") int bad_function_pointer(struct __sk_buff *skb)
{
	int (*scale)(int) = skb->mark ? twice : thrice;
	OPAQUE(scale);
	return scale(skb->len); //! calls through a pointer
}

SEC("tc") int good_function_pointer(struct __sk_buff *skb)
{
	return skb->mark ? twice(skb->len) : thrice(skb->len);
}

static __noinline int read_300(void *ctx)
{
	char copy[300];
	return bpf_probe_read_kernel(copy, sizeof(copy), ctx);
}

SEC("kprobe/do_exit") int refused_deep_probe(void *ctx)
{
	char copy[300];
	bpf_probe_read_kernel(copy, sizeof(copy), ctx);
	return read_300(ctx);
}

struct bpf_spin_lock guard SEC(".data.guarded");

SEC("tc") int accepted_global_lock(struct __sk_buff *skb)
{
	bpf_spin_lock(&guard);
	total = twice(total);
	bpf_spin_unlock(&guard);
	return 0;
}

SEC("tc") int accepted_dynptr_to_global(struct __sk_buff *skb)
{
	struct bpf_dynptr view;
	__u32 word = 0;
	bpf_dynptr_from_mem(table, sizeof(table), 0, &view);
	bpf_dynptr_read(&word, sizeof(word), &view, skb->mark, 0);
	bpf_dynptr_from_mem(&total, sizeof(total), 0, &view);
	return bpf_dynptr_write(&view, 0, &word, sizeof(word), 0);
}

SEC("tc") int refused_damaged_dynptr(struct __sk_buff *skb)
{
	struct bpf_dynptr view;
	bpf_dynptr_from_mem(table, sizeof(table), 0, &view);
	((volatile char *)&view)[9] = 1;
	return bpf_dynptr_data(&view, 0, 4) != 0;
}

SEC("tc") int accepted_nested_iterators(struct __sk_buff *skb)
{
	struct numbers rows, columns;
	int sum = 0;
	bpf_iter_num_new(&rows, 0, skb->len);
	for (int *row; (row = bpf_iter_num_next(&rows));) {
		bpf_iter_num_new(&columns, 0, *row);
		for (int *column; (column = bpf_iter_num_next(&columns));)
			sum += table[*column & 15] > *row;
		bpf_iter_num_destroy(&columns);
	}
	bpf_iter_num_destroy(&rows);
	return sum;
}

static long inner_sum(__u64 i, __u64 *sum)
{
	*sum += table[i & 15];
	return *sum > 1000;
}

static long outer_sum(__u64 i, __u64 *sum)
{
	bpf_loop(i, inner_sum, sum, 0);
	return 0;
}

SEC("tc") int accepted_nested_callbacks(struct __sk_buff *skb)
{
	__u64 sum = 0;
	bpf_loop(skb->len, outer_sum, &sum, 0);
	return sum;
}
