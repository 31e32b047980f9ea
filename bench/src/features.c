/* Small XDP programs, each of which spends its time on one feature. */
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

char _license[] SEC("license") = "Dual MIT/GPL";

#define DATA(ctx) ((__u8 *)(long)(ctx)->data)
#define END(ctx) ((__u8 *)(long)(ctx)->data_end)
#define TURNS 64

/* Results go in the last 8 of the first 64 bytes, where comparing packets with Linux checks them. */
struct frame { __u64 seed, unused[6], result; };

static __always_inline struct frame *frame_of(struct xdp_md *ctx)
{
	struct frame *f = (void *)DATA(ctx);
	return (__u8 *)(f + 1) > END(ctx) ? 0 : f;
}

SEC("xdp") int pass(struct xdp_md *ctx) { return XDP_PASS; }

static long mix(__u32 i, __u64 *hash)
{
	*hash = *hash * 33 ^ i;
	return 0;
}

SEC("xdp") int loop(struct xdp_md *ctx)
{
	struct frame *f = frame_of(ctx);
	if (!f)
		return XDP_ABORTED;
	__u64 hash = f->seed;
	bpf_loop(TURNS, mix, &hash, 0);
	f->result = hash;
	return XDP_PASS;
}

/* Headers before libbpf 1.2 and Linux 6.4 lack bpf_for, so iterate spells it out. */
#ifndef bpf_for
struct bpf_iter_num { __u64 opaque[1]; } __attribute__((aligned(8)));
extern int bpf_iter_num_new(struct bpf_iter_num *, int start, int end) __ksym;
extern int *bpf_iter_num_next(struct bpf_iter_num *) __ksym;
extern void bpf_iter_num_destroy(struct bpf_iter_num *) __ksym;
#endif

SEC("xdp") int iterate(struct xdp_md *ctx)
{
	struct frame *f = frame_of(ctx);
	if (!f)
		return XDP_ABORTED;
	__u64 hash = f->seed;
	struct bpf_iter_num it;
	bpf_iter_num_new(&it, 0, TURNS);
	for (int *i; (i = bpf_iter_num_next(&it)) && *i >= 0 && *i < TURNS;)
		mix(*i, &hash);
	bpf_iter_num_destroy(&it);
	f->result = hash;
	return XDP_PASS;
}

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} events SEC(".maps");

/* A full ring gives another verdict, so that failing to reserve is never what gets timed. */
SEC("xdp") int ringbuf(struct xdp_md *ctx)
{
	struct frame *f = frame_of(ctx);
	if (!f)
		return XDP_ABORTED;
	__u64 *event = bpf_ringbuf_reserve(&events, 2 * sizeof *event, 0);
	if (!event)
		return XDP_DROP;
	event[0] = f->seed, event[1] = ctx->data_end - ctx->data;
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
	return XDP_PASS;
}

struct account { struct bpf_spin_lock lock; __u64 packets, sum; };
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 4);
	__type(key, __u32);
	__type(value, struct account);
} accounts SEC(".maps");

SEC("xdp") int spinlock(struct xdp_md *ctx)
{
	struct frame *f = frame_of(ctx);
	if (!f)
		return XDP_ABORTED;
	__u32 key = f->seed & 3;
	struct account *a = bpf_map_lookup_elem(&accounts, &key);
	if (!a)
		return XDP_ABORTED;
	bpf_spin_lock(&a->lock);
	a->packets++, a->sum += f->seed;
	bpf_spin_unlock(&a->lock);
	return XDP_PASS;
}

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2048);
	__type(key, __u32);
	__type(value, __u64);
} flows SEC(".maps");

/* Looks up one of 1,024 keys, and replaces its value once in 100 runs. The packet
 * carries the count of runs, so that nothing but the map is shared. */
SEC("xdp") int shared(struct xdp_md *ctx)
{
	struct frame *f = frame_of(ctx);
	if (!f)
		return XDP_ABORTED;
	__u64 turn = f->seed++;
	__u32 key = (__u32)turn * 2654435761u >> 22;
	__u64 *value = bpf_map_lookup_elem(&flows, &key);
	if (!value)
		return XDP_ABORTED;
	f->result = *value;
	if (turn % 100 == 0 && bpf_map_update_elem(&flows, &key, &turn, BPF_EXIST))
		return XDP_ABORTED;
	return XDP_PASS;
}
