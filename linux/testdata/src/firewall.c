// An XDP firewall that drops IPv4 packets from blocked networks, counts each flow
// that it passes, and reports what it drops.
#include "common.h"

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/udp.h>

struct network {
	__u32 prefix_length;
	__u8 address[4];
};

enum action { ALLOW, DENY };

struct flow {
	__u8 source[4], destination[4];
	__be16 source_port, destination_port;
	__u32 protocol;
};

struct counters {
	__u64 packets, bytes;
};

struct drop {
	__u64 time;
	__u8 source[4];
	__u32 length;
};

MAP(rules, LPM_TRIE, struct network, enum action, 1024, BPF_F_NO_PREALLOC);
MAP(flows, HASH, struct flow, struct counters, 65536, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
	__type(value, struct drop);
} drops SEC(".maps");

const volatile __u8 min_ttl = 1;
__u64 dropped;

static __always_inline struct iphdr *ipv4(struct xdp_md *ctx)
{
	struct ethhdr *ethernet = (void *)(long)ctx->data;
	struct iphdr *ip = (void *)(ethernet + 1);
	if ((void *)(ip + 1) > (void *)(long)ctx->data_end || ethernet->h_proto != bpf_htons(ETH_P_IP))
		return 0;
	return ip;
}

static __always_inline int count_flow(struct xdp_md *ctx, struct iphdr *ip)
{
	struct flow flow = {.protocol = ip->protocol};
	__builtin_memcpy(flow.source, &ip->saddr, 4);
	__builtin_memcpy(flow.destination, &ip->daddr, 4);
	struct udphdr *ports = (void *)ip + 4 * (*(__u8 *)ip & 15);
	if ((ip->protocol == IPPROTO_TCP || ip->protocol == IPPROTO_UDP) && (void *)(ports + 1) <= (void *)(long)ctx->data_end) {
		flow.source_port = ports->source;
		flow.destination_port = ports->dest;
	}
	__u64 length = ctx->data_end - ctx->data;
	struct counters *counters = bpf_map_lookup_elem(&flows, &flow);
	if (counters) {
		__sync_fetch_and_add(&counters->packets, 1);
		__sync_fetch_and_add(&counters->bytes, length);
	} else {
		bpf_map_update_elem(&flows, &flow, &(struct counters){1, length}, BPF_NOEXIST);
	}
	return XDP_PASS;
}

SEC("xdp") int count(struct xdp_md *ctx)
{
	struct iphdr *ip = ipv4(ctx);
	return ip ? count_flow(ctx, ip) : XDP_PASS;
}

SEC("xdp") int filter(struct xdp_md *ctx)
{
	struct iphdr *ip = ipv4(ctx);
	if (!ip)
		return XDP_PASS;
	struct network source = {32};
	__builtin_memcpy(source.address, &ip->saddr, 4);
	enum action *action = bpf_map_lookup_elem(&rules, &source);
	if (ip->ttl >= min_ttl && (!action || *action == ALLOW))
		return count_flow(ctx, ip);

	__sync_fetch_and_add(&dropped, 1);
	struct drop *drop = bpf_ringbuf_reserve(&drops, sizeof *drop, 0);
	if (drop) {
		drop->time = bpf_ktime_get_ns();
		__builtin_memcpy(drop->source, source.address, 4);
		drop->length = ctx->data_end - ctx->data;
		bpf_ringbuf_submit(drop, 0);
	}
	return XDP_DROP;
}
