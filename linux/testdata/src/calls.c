#include "io.h"

int again(struct __sk_buff *skb);

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__type(key, __u32);
	__uint(max_entries, 2);
	__array(values, int(struct __sk_buff *));
} jumps SEC(".maps") = {.values = {[0] = again}};

PROGRAM(again)
{
	io->results[0]++;
	skb->cb[0] += 3;
	if (io->results[0] == 2)
		bpf_skb_change_tail(skb, skb->len + 5, 0);
	if (io->results[0] < io->a)
		bpf_tail_call(skb, &jumps, io->b);
	return skb->cb[0] + skb->len;
}

static __noinline int jump(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &jumps, 0);
	asm volatile("");
	return skb->len;
}

// A tail call from a function comes back to that function's caller.
PROGRAM(call_jump)
{
	io->results[1] = jump(skb);
	io->results[2] = jump(skb);
	return io->results[1] + 1000;
}

static long add_index(__u32 i, struct io **io)
{
	(*io)->results[1] += i;
	return i == (*io)->b;
}

static long add_each_index(__u32 i, struct io **io)
{
	(*io)->results[2] += bpf_loop(i & 7, add_index, io, 0);
	return 0;
}

PROGRAM(loop)
{
	io->results[0] = bpf_loop(io->a, add_index, &io, io->c);
	return bpf_loop(10, add_each_index, &io, 0);
}

struct bpf_iter_num { __u64 state; };
extern int bpf_iter_num_new(struct bpf_iter_num *, int, int) __ksym;
extern int *bpf_iter_num_next(struct bpf_iter_num *) __ksym;
extern void bpf_iter_num_destroy(struct bpf_iter_num *) __ksym;

PROGRAM(iterate)
{
	struct bpf_iter_num numbers;
	io->results[0] = bpf_iter_num_new(&numbers, io->a, io->b);
	for (int *n; (n = bpf_iter_num_next(&numbers));)
		io->results[1] += *n;
	bpf_iter_num_destroy(&numbers);
	return 0;
}

MAP(array, ARRAY, __u32, __u64, 5, 0);
MAP(hash, HASH, __u32, __u64, 50, 0);
MAP(percpu, PERCPU_ARRAY, __u32, __u64, 3, 0);

static long bump(void *map, __u32 *key, __u64 *value, struct io **io)
{
	*value += *key + 1;
	return *key == (*io)->b;
}

static long drop_odd(void *map, __u32 *key, __u64 *value, struct io **io)
{
	(*io)->results[3] += *value;
	if (*key & 1)
		bpf_map_delete_elem(map, key);
	return 0;
}

PROGRAM(for_each)
{
	for (__u32 i = 0; i < 9; i++) {
		__u32 key = i + io->a;
		bpf_map_update_elem(&hash, &key, &io->a, BPF_ANY);
	}
	io->results[0] = bpf_for_each_map_elem(&array, bump, &io, io->c);
	io->results[1] = bpf_for_each_map_elem(&percpu, bump, &io, 0);
	io->results[2] = bpf_for_each_map_elem(&hash, drop_odd, &io, 0);
	__u32 key = 1;
	__u64 *own = bpf_map_lookup_percpu_elem(&percpu, &key, bpf_get_smp_processor_id());
	io->results[4] = own ? *own : -1;
	return !bpf_map_lookup_percpu_elem(&percpu, &key, 100000) + bpf_get_numa_node_id();
}

struct guarded { struct bpf_spin_lock lock; __u32 count, twice; };
MAP(guarded, HASH, __u32, struct guarded, 1, 0);

PROGRAM(lock)
{
	__u32 zero = 0;
	bpf_map_update_elem(&guarded, &zero, &(struct guarded){}, BPF_NOEXIST);
	struct guarded *g = ONLY(guarded);
	if (!g)
		return -2;
	bpf_spin_lock(&g->lock);
	__u32 count = ++g->count;
	g->twice += 2;
	bpf_spin_unlock(&g->lock);
	return count;
}

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} ring SEC(".maps");

static void query(struct io *io)
{
	for (int i = 0; i < 5; i++)
		io->results[3 + i] = bpf_ringbuf_query(&ring, i);
}

// Records come out in the order of their reservation.
PROGRAM(reserve)
{
	__u64 *first = bpf_ringbuf_reserve(&ring, 8, io->c), *second = bpf_ringbuf_reserve(&ring, 1000, 0);
	io->results[0] = bpf_ringbuf_output(&ring, io->text, LENGTH(io->a, 0), io->c);
	if (second) {
		__builtin_memset(second, 0x5a, 1000);
		if (io->b)
			bpf_ringbuf_discard(second, 0);
		else
			bpf_ringbuf_submit(second, 0);
	}
	if (first) {
		*first = io->a;
		bpf_ringbuf_submit(first, 0);
	}
	query(io);
	return !first + 2 * !second;
}

PROGRAM(output)
{
	for (int i = 0; i < 200 && !io->results[0]; i++, io->results[1]++)
		io->results[0] = bpf_ringbuf_output(&ring, io->text, LENGTH(io->a, 0), 0);
	query(io);
	return 0;
}

struct {
	__uint(type, BPF_MAP_TYPE_PERF_EVENT_ARRAY);
	__uint(key_size, 4);
	__uint(value_size, 4);
} perf SEC(".maps");

PROGRAM(sample) { return bpf_perf_event_output(skb, &perf, io->b, io->text, LENGTH(io->a, 0)); }

PROGRAM(checksum) { return bpf_csum_diff((void *)io->text, LENGTH(io->a, 0), (void *)io->text, LENGTH(io->b, 0), io->c); }

PROGRAM(parse)
{
	long n = 1;
	unsigned long u = 1;
	io->results[0] = bpf_strtol((char *)io->text, LENGTH(io->a, 1), io->b, &n);
	io->results[2] = bpf_strtoul((char *)io->text, LENGTH(io->a, 1), io->b, &u);
	io->results[1] = n;
	io->results[3] = u;
	int order = bpf_strncmp((char *)io->text, LENGTH(io->a, 1), "123");
	return (order > 0) - (order < 0);
}

PROGRAM(numbers)
{
	io->results[0] = BPF_SNPRINTF(io->out, 128, "%d %i %u %x %X|%ld %lu %llx|%c%%", io->a, io->a, io->a, io->a, io->a, io->a, io->a, io->a, 'z');
	io->results[1] = BPF_SNPRINTF(io->out + 128, 128, "%8d|%-8d|%08d|%+d|% d|%-08x|%+u|%3c|%020lld|%px|%20px", io->a, io->a, io->a,
		io->a, io->a, io->a, io->a, 'y', io->a, io->a, io->a);
	return BPF_SNPRINTF((char *)io->text, LENGTH(io->b, 0), "cut %llu short", io->a);
}

PROGRAM(strings)
{
	io->results[0] = BPF_SNPRINTF(io->out, 256, "%s|%12s|%-12s|%pks|%s|%pI4 %pi4 %pI6 %pi6\n\t", io->text, io->text, io->text, io->text, 0,
		io->text, io->text, io->text, io->text);
	return bpf_snprintf(0, 0, "%d %d", &io->a, 16);
}

PROGRAM(probe)
{
	__builtin_memset(io->out, 1, sizeof io->out);
	io->results[0] = bpf_probe_read_kernel(io->out, LENGTH(io->a, 0), io->text);
	io->results[1] = bpf_probe_read_kernel_str(io->out + 80, LENGTH(io->a, 0), io->text);
	io->results[2] = bpf_probe_read_kernel(io->out + 160, 8, 0);
	io->results[3] = bpf_probe_read_kernel_str(io->out + 170, 8, 0);
	io->results[4] = bpf_probe_read_user(io->out + 180, 8, 0);
	io->results[5] = bpf_probe_read_user_str(io->out + 190, 8, 0);
	return 0;
}

// Linux runs this one on the thread that asks it to.
SEC("raw_tp/sys_enter") int task(struct bpf_raw_tracepoint_args *ctx)
{
	struct io *io = ONLY(ios);
	if (!io)
		return -1;
	__builtin_memset(io->out, 1, 96);
	io->results[0] = bpf_get_current_pid_tgid() == ctx->args[0];
	io->results[1] = bpf_get_current_uid_gid() == ctx->args[1];
	io->results[2] = bpf_get_current_comm(io->out, LENGTH(io->a, 1));
	__u64 before = bpf_ktime_get_ns();
	io->results[3] = before > 0 && bpf_ktime_get_ns() >= before && bpf_ktime_get_boot_ns() >= before && bpf_jiffies64() > 0;
	io->results[4] = bpf_get_prandom_u32() != bpf_get_prandom_u32() || bpf_get_prandom_u32() != bpf_get_prandom_u32();
	return 7;
}
