// Each line that ends in a number runs that often when start is given a packet that begins with 3.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

extern int consult(int question) __ksym;

volatile __u64 total, hops;

int hop(struct xdp_md *ctx);

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__type(key, __u32);
	__uint(max_entries, 1);
	__array(values, int(struct xdp_md *));
} next SEC(".maps") = {.values = {hop}};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_HASH);
	__type(key, __u32);
	__type(value, __u64);
	__uint(max_entries, 1);
} seen SEC(".maps");

static __noinline void add(int n)
{
	total += n; // 9
}

static long visit(__u32 i, void *unused)
{
	if (i & 1) // 5
		add(i); // 2
	return 0; // 5
}

SEC("xdp") int hop(struct xdp_md *ctx)
{
	add(1); // 4
	if (++hops < 4) // 4
		bpf_tail_call(ctx, &next, 0); // 3
	return XDP_TX; // 1
}

SEC("xdp") int start(struct xdp_md *ctx)
{
	__u8 count = *(__u8 *)(long)ctx->data; // 1
	for (int i = 0; i < count; i++)
		add(10); // 3
	bpf_loop(5, visit, 0, 0); // 1
	bpf_tail_call(ctx, &next, 0); // 1
	total = 0; // 0
	return XDP_DROP;
}

SEC("xdp") int ask(struct xdp_md *ctx)
{
	__u32 key = 1;
	__u64 answer = consult(7);
	bpf_printk("the answer is %d", answer);
	bpf_map_update_elem(&seen, &key, &answer, BPF_ANY);
	return answer;
}

SEC("xdp") int spin(struct xdp_md *ctx)
{
	for (;;)
		total++;
}
