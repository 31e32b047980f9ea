// Each program calls the helpers that a script lists, and reports what it sees after each.
#include "common.h"

#define STEPS 4

struct step {
	__u64 helper, a, b, c, d;
};

struct seen {
	__s64 result;
	__u32 fields[12];
	__u8 bytes[48];
};

struct script {
	struct step steps[STEPS];
	struct seen seen[STEPS];
};

MAP(scripts, ARRAY, __u32, struct script, 1, 0);
MAP(devices, DEVMAP, __u32, __u32, 4, 0);
MAP(hashed_devices, DEVMAP_HASH, __u32, __u32, 4, 0);
MAP(cpus, CPUMAP, __u32, __u32, 1, 0);
MAP(sockets, XSKMAP, __u32, __u32, 4, 0);

static const __u8 pattern[48] = "The quick brown fox jumps over the lazy dog, so.";

// A length that the verifier can see is from 1 to 48.
static __always_inline __u64 length(__u64 n)
{
	asm volatile("if %0 > 48 goto +1; if %0 > 0 goto +1; %0 = 1" : "+r"(n));
	return n;
}

#define EACH_STEP(step_function, ctx) \
	struct script *s = ONLY(scripts); \
	if (!s) \
		return 0; \
	for (int i = 0; i < STEPS; i++) \
		step_function(ctx, &s->steps[i], &s->seen[i])

__noinline int xdp_step(struct xdp_md *ctx, struct step *s, struct seen *seen)
{
	if (!s || !seen)
		return 0;
	switch (s->helper) {
	case BPF_FUNC_xdp_adjust_head: seen->result = bpf_xdp_adjust_head(ctx, s->a); break;
	case BPF_FUNC_xdp_adjust_tail: seen->result = bpf_xdp_adjust_tail(ctx, s->a); break;
	case BPF_FUNC_xdp_get_buff_len: seen->result = bpf_xdp_get_buff_len(ctx); break;
	case BPF_FUNC_xdp_load_bytes: seen->result = bpf_xdp_load_bytes(ctx, s->a, seen->bytes, length(s->b)); break;
	case BPF_FUNC_xdp_store_bytes:
		__builtin_memcpy(seen->bytes, pattern, sizeof pattern);
		seen->result = bpf_xdp_store_bytes(ctx, s->a, seen->bytes, length(s->b));
		break;
	case BPF_FUNC_redirect: seen->result = bpf_redirect(s->a, s->b); break;
	case BPF_FUNC_redirect_map:
		if (s->c == 0)
			seen->result = bpf_redirect_map(&devices, s->a, s->b);
		else if (s->c == 1)
			seen->result = bpf_redirect_map(&hashed_devices, s->a, s->b);
		else if (s->c == 2)
			seen->result = bpf_redirect_map(&cpus, s->a, s->b);
		else
			seen->result = bpf_redirect_map(&sockets, s->a, s->b);
		break;
	}
	__u8 *meta = (void *)(long)ctx->data_meta, *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	seen->fields[0] = end - data;
	seen->fields[1] = data - meta;
	seen->fields[2] = ctx->ingress_ifindex;
	seen->fields[3] = ctx->rx_queue_index;
	return 0;
}

SEC("xdp") int on_xdp(struct xdp_md *ctx)
{
	EACH_STEP(xdp_step, ctx);
	return s->seen[0].result == XDP_REDIRECT ? XDP_REDIRECT : XDP_PASS;
}

// What every type of program on a socket buffer can do and see.
static __always_inline void read_step(struct __sk_buff *skb, struct step *s, struct seen *seen)
{
	if (s->helper == BPF_FUNC_skb_load_bytes || s->helper == BPF_FUNC_skb_load_bytes_relative)
		__builtin_memcpy(seen->bytes, pattern, sizeof pattern);
	if (s->helper == BPF_FUNC_skb_load_bytes)
		seen->result = bpf_skb_load_bytes(skb, s->a, seen->bytes, length(s->b));
	if (s->helper == BPF_FUNC_skb_load_bytes_relative)
		seen->result = bpf_skb_load_bytes_relative(skb, s->a, seen->bytes, length(s->b), s->c);
	seen->fields[0] = skb->len;
	seen->fields[1] = skb->protocol;
	seen->fields[2] = skb->pkt_type;
	seen->fields[3] = skb->vlan_present;
	seen->fields[4] = skb->vlan_tci;
	seen->fields[5] = skb->vlan_proto;
	seen->fields[6] = skb->ifindex;
	seen->fields[7] = skb->hash;
	seen->fields[8] = skb->mark + skb->priority + skb->cb[4] + skb->ingress_ifindex;
}

__noinline int tc_step(struct __sk_buff *skb, struct step *s, struct seen *seen)
{
	if (!s || !seen)
		return 0;
	switch (s->helper) {
	case BPF_FUNC_skb_store_bytes: seen->result = bpf_skb_store_bytes(skb, s->a, pattern, length(s->b), s->c); break;
	case BPF_FUNC_skb_pull_data: seen->result = bpf_skb_pull_data(skb, s->a); break;
	case BPF_FUNC_skb_change_head: seen->result = bpf_skb_change_head(skb, s->a, s->b); break;
	case BPF_FUNC_skb_change_tail: seen->result = bpf_skb_change_tail(skb, s->a, s->b); break;
	case BPF_FUNC_skb_change_proto: seen->result = bpf_skb_change_proto(skb, bpf_htons(s->a), s->b); break;
	case BPF_FUNC_skb_change_type: seen->result = bpf_skb_change_type(skb, s->a); break;
	case BPF_FUNC_skb_adjust_room: seen->result = bpf_skb_adjust_room(skb, s->a, s->b, s->c); break;
	case BPF_FUNC_skb_vlan_push: seen->result = bpf_skb_vlan_push(skb, bpf_htons(s->a), s->b); break;
	case BPF_FUNC_skb_vlan_pop: seen->result = bpf_skb_vlan_pop(skb); break;
	case BPF_FUNC_l3_csum_replace: seen->result = bpf_l3_csum_replace(skb, s->a, s->b, s->c, s->d); break;
	case BPF_FUNC_l4_csum_replace: seen->result = bpf_l4_csum_replace(skb, s->a, s->b, s->c, s->d); break;
	case BPF_FUNC_csum_update: seen->result = bpf_csum_update(skb, s->a); break;
	case BPF_FUNC_csum_level: seen->result = bpf_csum_level(skb, s->a); break;
	case BPF_FUNC_set_hash: seen->result = bpf_set_hash(skb, s->a); break;
	case BPF_FUNC_set_hash_invalid: bpf_set_hash_invalid(skb); break;
	case BPF_FUNC_get_hash_recalc:
		seen->result = bpf_get_hash_recalc(skb) != 0;
		bpf_set_hash_invalid(skb);
		break;
	case BPF_FUNC_redirect: seen->result = bpf_redirect(s->a, s->b); break;
	case BPF_FUNC_redirect_peer: seen->result = bpf_redirect_peer(s->a, s->b); break;
	case BPF_FUNC_redirect_neigh: seen->result = bpf_redirect_neigh(s->a, (void *)seen->bytes, length(s->c), s->b); break;
	case BPF_FUNC_skb_get_tunnel_key:
		seen->result = bpf_skb_get_tunnel_key(skb, (void *)seen->bytes, length(s->a), s->b);
		break;
	case BPF_FUNC_skb_set_tunnel_key: {
		struct { struct bpf_tunnel_key key; __u32 beyond; } k = {{
			.tunnel_id = 7, .remote_ipv6 = {0x0a000001, 2, 3, 4}, .local_ipv6 = {5, 6, 7, 8},
			.tunnel_tos = 9, .tunnel_ttl = 10, .tunnel_label = s->c, .tunnel_ext = s->d,
		}};
		seen->result = bpf_skb_set_tunnel_key(skb, &k.key, length(s->a), s->b);
		break;
	}
	}
	read_step(skb, s, seen);
	seen->fields[9] = skb->data_end - skb->data;
	seen->fields[10] = skb->data - skb->data_meta;
	seen->fields[11] = skb->wire_len;
	return 0;
}

SEC("tc") int on_tc(struct __sk_buff *skb)
{
	EACH_STEP(tc_step, skb);
	return s->seen[0].result == 7 ? 7 : -1;
}

unsigned long long load_half(void *skb, unsigned long long offset) asm("llvm.bpf.load.half");

SEC("socket") int on_socket(struct __sk_buff *skb)
{
	EACH_STEP(read_step, skb);
	return load_half(skb, 30);
}

SEC("cgroup_skb/egress") int on_cgroup(struct __sk_buff *skb)
{
	EACH_STEP(read_step, skb);
	__u32 *fields = s->seen[0].fields;
	fields[9] = skb->family;
	fields[10] = skb->local_ip4 + skb->local_ip6[3];
	fields[11] = skb->remote_ip4 + skb->remote_ip6[3];
	__u8 *data = (void *)(long)skb->data;
	return data + 1 <= (__u8 *)(long)skb->data_end && *data >> 4 == 4;
}
