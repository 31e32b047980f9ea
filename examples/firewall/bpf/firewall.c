// An XDP firewall for IPv4. It drops blocked sources, and limits how often others may connect to one port.
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/tcp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

const volatile __u16 guarded_port = 22;
const volatile __u64 min_interval_ns = 1000000000;

// How many packets have been dropped from each blocked address.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, __be32);
	__type(value, __u64);
	__uint(max_entries, 1024);
} blocked SEC(".maps");

// When each address last connected.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__type(key, __be32);
	__type(value, __u64);
	__uint(max_entries, 1024);
} last_seen SEC(".maps");

struct alert {
	__be32 source;
	__u32 after_ms;
};

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} alerts SEC(".maps");

static __noinline int limit(__be32 source)
{
	__u64 now = bpf_ktime_get_ns();
	__u64 *last = bpf_map_lookup_elem(&last_seen, &source);
	if (last && now - *last < min_interval_ns) {
		struct alert alert = {source, (now - *last) / 1000000};
		bpf_ringbuf_output(&alerts, &alert, sizeof alert, 0);
		return XDP_DROP;
	}
	if (bpf_map_update_elem(&last_seen, &source, &now, BPF_ANY) < 0)
		return XDP_ABORTED;
	return XDP_PASS;
}

SEC("xdp") int filter(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *eth = (void *)(long)ctx->data;
	struct iphdr *ip = (void *)(eth + 1);
	if ((void *)(ip + 1) > end || eth->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;

	__be32 source = ip->saddr;
	__u64 *drops = bpf_map_lookup_elem(&blocked, &source);
	if (drops) {
		__sync_fetch_and_add(drops, 1);
		return XDP_DROP;
	}

	if (ip->protocol != IPPROTO_TCP)
		return XDP_PASS;
	struct tcphdr *tcp = (void *)ip + ip->ihl * 4;
	if ((void *)(tcp + 1) > end)
		return XDP_DROP;
	if (tcp->syn && tcp->dest == bpf_htons(guarded_port))
		return limit(source);
	return XDP_PASS;
}
