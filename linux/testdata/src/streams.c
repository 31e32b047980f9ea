// Programs on sockets that no test run reaches, in the manner of a proxy's.
#include "io.h"

MAP(peers, SOCKHASH, __u32, __u64, 4, 0);
MAP(group, REUSEPORT_SOCKARRAY, __u32, __u64, 4, 0);
MAP(counts, SK_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);

PROGRAM_AT("sockops", connected, struct bpf_sock_ops, ops)
{
	__u32 port = ops->local_port, n = 30;
	io->results[0] = bpf_sock_hash_update(ops, &peers, &port, BPF_NOEXIST);
	io->results[1] = bpf_setsockopt(ops, 6, 4, &n, 4);
	io->results[2] = bpf_getsockopt(ops, 6, 4, &n, 4) ?: n;
	io->results[3] = bpf_sock_ops_cb_flags_set(ops, 0x104) + ops->bpf_sock_ops_cb_flags;
	io->results[4] = bpf_ntohl(ops->remote_port);
	io->results[5] = ops->srtt_us;
	struct bpf_sock *sk = ops->sk;
	long *count = sk ? bpf_sk_storage_get(&counts, sk, 0, BPF_SK_STORAGE_GET_F_CREATE) : 0;
	io->results[6] = count ? ++*count : -1;
	return 1;
}

PROGRAM_AT("sockops", options, struct bpf_sock_ops, ops)
{
	__u8 option[] = {254, 6, 0xeb, 0x9f, 1, 2};
	io->results[0] = bpf_reserve_hdr_opt(ops, io->a, 0);
	io->results[1] = bpf_store_hdr_opt(ops, option, sizeof option, 0);
	io->results[2] = bpf_store_hdr_opt(ops, option, sizeof option, 0);
	io->results[3] = bpf_load_hdr_opt(ops, io->text, 6, io->b);
	io->results[4] = bpf_getsockopt(ops, 6, 1006, io->out, 60);
	io->results[5] = ops->skb_data_end - ops->skb_data;
	return 1;
}

PROGRAM_AT("sk_msg", forward, struct sk_msg_md, msg)
{
	__u32 port = bpf_ntohl(msg->remote_port);
	io->results[0] = bpf_msg_push_data(msg, io->a, 2, 0);
	io->results[1] = msg->data_end - msg->data;
	io->results[2] = bpf_msg_pull_data(msg, io->a, io->a + 2, 0);
	if (msg->data + 2 <= msg->data_end)
		__builtin_memcpy(msg->data, "<>", 2);
	io->results[3] = bpf_msg_pop_data(msg, io->b, 1, 0);
	io->results[4] = msg->size;
	bpf_msg_apply_bytes(msg, 3);
	return bpf_msg_redirect_hash(msg, &peers, &port, BPF_F_INGRESS);
}

PROGRAM_AT("sk_skb/stream_verdict", route, struct __sk_buff, skb)
{
	__u32 port = 0;
	bpf_skb_load_bytes(skb, 0, &port, 1);
	bpf_skb_adjust_room(skb, -1, 0, 0);
	io->results[0] = skb->len;
	io->results[1] = skb->data_end - skb->data;
	return bpf_sk_redirect_hash(skb, &peers, &port, 0);
}

PROGRAM_AT("sk_reuseport", pick, struct sk_reuseport_md, ctx)
{
	__u8 source;
	__u32 index = io->a;
	io->results[0] = ctx->data + 2 <= ctx->data_end ? bpf_ntohs(*(__u16 *)ctx->data) : -1;
	io->results[1] = bpf_skb_load_bytes_relative(ctx, 15, &source, 1, BPF_HDR_START_NET) ?: source;
	io->results[2] = bpf_sk_select_reuseport(ctx, &group, &index, 0);
	return SK_PASS;
}

SEC("flow_dissector") int dissect(struct __sk_buff *skb)
{
	struct bpf_flow_keys *keys = skb->flow_keys;
	bpf_skb_load_bytes(skb, keys->nhoff + 9, &keys->ip_proto, 1);
	return bpf_ntohs(keys->n_proto) + keys->ip_proto;
}

PROGRAM_AT("cgroup/connect4", dial, struct bpf_sock_addr, ctx)
{
	__u16 name[8] = {2, bpf_htons(io->a), 127, 256};
	int mark = 9;
	io->results[0] = bpf_bind(ctx, (void *)name, sizeof name);
	io->results[1] = bpf_setsockopt(ctx, 1, 36, &mark, 4);
	io->results[2] = ctx->sk->mark;
	io->results[3] = ctx->sk->src_port;
	return 1;
}

// The text is a tuple.
PROGRAM(intercept)
{
	struct bpf_sock *sk = bpf_skc_lookup_tcp(skb, (void *)io->text, 12, -1, 0), *listener;
	io->results[0] = skb->sk ? bpf_get_socket_uid(skb) : -1L;
	if (!sk)
		return 2;
	io->results[1] = sk->state;
	io->results[2] = (listener = bpf_get_listener_sock(sk)) ? listener->src_port : -1;
	io->results[3] = bpf_sk_assign(skb, sk, 0);
	io->results[4] = bpf_get_socket_cookie(skb);
	bpf_sk_release(sk);
	return io->a;
}

extern int bpf_dynptr_from_skb(void *, __u64, struct bpf_dynptr *) __ksym;
extern void *bpf_dynptr_slice_rdwr(const struct bpf_dynptr *, __u32, void *, __u32) __ksym;

static __always_inline int bump(void *skb, __u32 offset)
{
	struct bpf_dynptr p;
	__u8 first = 0;
	bpf_dynptr_from_skb(skb, 0, &p);
	bpf_dynptr_read(&first, 1, &p, 0, 0);
	__u8 *byte = bpf_dynptr_slice_rdwr(&p, offset, 0, 1);
	return byte ? ++*byte : first;
}

SEC("tc") int writes(struct __sk_buff *skb) { return bump(skb, 22); }
SEC("netfilter") int only_reads(void **ctx) { return bump(ctx[1], 8); }

PROGRAM(secure)
{
	struct bpf_xfrm_state state;
	io->results[0] = bpf_skb_get_xfrm_state(skb, 0, &state, sizeof state, 0) ?: state.reqid + bpf_ntohl(state.spi) + bpf_ntohl(state.remote_ipv4);
	io->results[1] = bpf_skb_get_tunnel_opt(skb, io->out, 8);
	io->results[2] = bpf_get_route_realm(skb);
	struct bpf_fib_lookup query = {.family = 2, .ifindex = 1, .ipv4_dst = 10, .h_vlan_proto = io->a};
	io->results[3] = bpf_fib_lookup(skb, &query, sizeof query, io->b);
	io->results[4] = query.ifindex, io->results[5] = query.mtu_result, io->results[6] = bpf_ntohl(query.ipv4_src);
	return 0;
}

SEC("tc") int build(struct __sk_buff *skb) { return bpf_skb_store_bytes(skb, 12, "\x08", 2, 0); }
SEC("tc") int look(struct __sk_buff *skb) { return bpf_ntohs(skb->protocol); }
