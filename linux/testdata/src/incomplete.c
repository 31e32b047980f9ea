// An object that leaves things to its loader.
#include "common.h"

struct { __uint(type, BPF_MAP_TYPE_RINGBUF); __uint(max_entries, 10000); } ring SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_USER_RINGBUF); __uint(max_entries, 1); } user_ring SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_HASH_OF_MAPS); __uint(max_entries, 4); __uint(key_size, 4); __uint(value_size, 4); } tenants SEC(".maps");
struct { __uint(type, BPF_MAP_TYPE_STACK_TRACE); __uint(key_size, 4); } stacks SEC(".maps");

// Package btf takes these names for flavours of one.
MAP(shard___a, ARRAY, __u32, __u8, 1, 0);
MAP(shard___b, ARRAY, __u32, __u16, 1, 0);
MAP(shard___c, ARRAY, __u32, __u32, 1, 0);

SEC("?tc") int tenant(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	void *inner = bpf_map_lookup_elem(&tenants, &key);
	return inner && bpf_map_lookup_elem(inner, &key);
}

SEC("?cgroup_skb/egress") int sees_network_header(struct __sk_buff *skb)
{
	__u8 first = 0;
	bpf_skb_load_bytes(skb, 0, &first, 1);
	return first == 0x45;
}

SEC("perf_event") int sample(void *ctx) { return bpf_get_stackid(ctx, &stacks, 0) >= 0; }

SEC("fentry") int anywhere(__u64 *args) { return args[1] & 0; }

volatile __u32 slot SEC(".rodata.knobs") = 2;
int values[4] = {0, 1, 2, 3};
const volatile __u32 limit SEC(".data.limits") = 1;
char scratch[1] SEC(".data.scratch");

SEC("xdp") int reads_knob(struct xdp_md *ctx) { return values[slot]; }
SEC("xdp") int writes_knob(struct xdp_md *ctx) { return slot = 1; }
SEC("xdp") int writes_limit(struct xdp_md *ctx) { return *(volatile __u32 *)&limit = 2; }

__attribute__((noinline, visibility("hidden"))) int first_of(int *numbers) { return *numbers; }
SEC("xdp") int calls_hidden(struct xdp_md *ctx) { return first_of(values); }
