// Programs that cannot be loaded, beside one that can.
#include "common.h"

extern int CONFIG_UNUSUAL __kconfig;
extern const int nr_threads __ksym;

SEC("xdp") int good(struct xdp_md *ctx) { return XDP_PASS; }

static __attribute__((noinline)) int move_frame(int n)
{
	asm volatile("r10 += 16");
	return n + 1;
}

SEC("xdp") int invalid(struct xdp_md *ctx) { return ctx->ingress_ifindex == 99 ? move_frame(ctx->rx_queue_index) : XDP_PASS; }
SEC("xdp") int needs_option(struct xdp_md *ctx) { return CONFIG_UNUSUAL; }
SEC("xdp") int needs_symbol(struct xdp_md *ctx) { return nr_threads; }

MAP(table, ARRAY, __u32, __u32, 1, 0);

SEC("xdp") int unlinkable(struct xdp_md *ctx)
{
	asm volatile("r1 = table + 4 ll" ::: "r1");
	return XDP_PASS;
}
