// The corners of helpers that no test run reaches.
#include "io.h"

MAP(peers, SOCKMAP, __u32, __u64, 4, 0);
MAP(group, REUSEPORT_SOCKARRAY, __u32, __u64, 8, 0);

// Sets the option b of the level a to c bytes of the text, and reads it back.
PROGRAM_AT("sockops", tune, struct bpf_sock_ops, ops)
{
	int n = -1;
	io->results[0] = bpf_setsockopt(ops, io->a, io->b, io->text, LENGTH(io->c, 1));
	io->results[1] = bpf_getsockopt(ops, io->a, io->b, &n, 4) ?: n;
	struct bpf_sock *sk = ops->sk;
	io->results[2] = sk ? sk->priority + 100 * sk->bound_dev_if : -1L;
	io->results[3] = ops->snd_cwnd, io->results[4] = ops->snd_ssthresh, io->results[5] = ops->bpf_sock_ops_cb_flags;
	return 1;
}

struct tcp_sock {
	__u32 snd_cwnd, srtt_us;
} __attribute__((preserve_access_index));

// Sets the first window to a, if that is not 0, and reads the kernel's struct.
PROGRAM_AT("sockops", widen, struct bpf_sock_ops, ops)
{
	int n = io->a;
	struct bpf_sock *sk = ops->sk;
	if (n)
		bpf_setsockopt(ops, 6, 1001, &n, 4);
	struct tcp_sock *tcp = sk ? bpf_skc_to_tcp_sock(sk) : 0;
	return tcp ? tcp->snd_cwnd + tcp->srtt_us : -1;
}

PROGRAM_AT("sockops", segment, struct bpf_sock_ops, ops)
{
	__u8 option[] = {99, 2}, wanted[] = {99, 0};
	io->results[0] = bpf_sock_ops_cb_flags_set(ops, 0);
	io->results[1] = bpf_store_hdr_opt(ops, option, 2, 0);
	io->results[2] = bpf_load_hdr_opt(ops, wanted, 2, io->a);
	io->results[3] = bpf_getsockopt(ops, 6, 28, io->out, LENGTH(io->b, 1));
	io->results[4] = ops->skb_data_end - ops->skb_data;
	io->results[5] = ops->is_fullsock;
	return bpf_get_socket_cookie(ops);
}

PROGRAM_AT("sockops", enter, struct bpf_sock_ops, ops)
{
	__u32 index = io->a;
	io->results[0] = bpf_sock_map_update(ops, &peers, &index, io->b);
	return 1;
}

// The text is an address of a bytes.
PROGRAM_AT("cgroup/connect6", dial, struct bpf_sock_addr, ctx)
{
	int yes = 1;
	if (io->b)
		bpf_setsockopt(ctx, 1, 15, &yes, 4);
	io->results[0] = bpf_bind(ctx, (void *)io->text, LENGTH(io->a, 1));
	io->results[1] = ctx->user_family;
	io->results[2] = ctx->sk->bound_dev_if;
	return 1;
}

PROGRAM_AT("cgroup/setsockopt", filter, struct bpf_sockopt, ctx)
{
	io->results[0] = ctx->optlen, io->results[1] = ctx->optval_end - ctx->optval;
	return 1;
}

// The text has steps of three bytes: a helper and its two numbers. Each result is how much is then shown.
PROGRAM_AT("sk_msg", edit, struct sk_msg_md, msg)
{
	for (int i = 0; i < 24; i++) {
		__u8 *step = io->text + 3 * i;
		if (step[0] == '+')
			bpf_msg_push_data(msg, step[1], step[2], 0);
		else if (step[0] == '-')
			bpf_msg_pop_data(msg, step[1], step[2], 0);
		else if (step[0] == '=')
			bpf_msg_pull_data(msg, step[1], step[2], 0);
		else
			break;
		io->results[i & 7] = msg->data_end - msg->data;
	}
	return SK_PASS;
}

PROGRAM_AT("sk_msg", hold, struct sk_msg_md, msg)
{
	bpf_msg_cork_bytes(msg, 9);
	io->results[0] = bpf_msg_redirect_map(msg, &peers, io->a, 0);
	return io->b;
}

PROGRAM_AT("sk_skb/verdict", reframe, struct __sk_buff, skb)
{
	io->results[0] = bpf_skb_change_head(skb, 8, 0);
	io->results[1] = bpf_skb_change_tail(skb, 4, 0);
	io->results[2] = bpf_ntohs(skb->protocol);
	return bpf_sk_redirect_map(skb, &peers, io->a, BPF_F_INGRESS);
}

PROGRAM_AT("sk_reuseport", pick, struct sk_reuseport_md, ctx)
{
	__u32 index = io->a;
	io->results[0] = bpf_sk_select_reuseport(ctx, &group, &index, 0);
	io->results[1] = ctx->bind_inany;
	return SK_PASS;
}

// The text is a tuple.
static __always_inline int assign(struct __sk_buff *skb, struct io *io)
{
	struct bpf_sock *sk = bpf_sk_lookup_tcp(skb, (void *)io->text, 12, -1, 0), *found;
	if (!sk)
		return 2;
	void *tcp = bpf_skc_to_tcp_sock(sk);
	io->results[0] = tcp ? bpf_sk_assign(skb, tcp, 0) : 1;
	io->results[1] = (found = skb->sk) ? found->src_port : -1L;
	io->results[2] = (tcp = bpf_tcp_sock(sk)) && (found = bpf_get_listener_sock(tcp)) ? found->src_port : -1L;
	bpf_sk_release(sk);
	return 0;
}

PROGRAM(at_ingress) { return assign(skb, io); }
PROGRAM_AT("netkit/peer", at_netkit, struct __sk_buff, skb) { return assign(skb, io); }

// The text is a tuple, and at 20 an IP header, and at 40 a SYN.
PROGRAM(flooded)
{
	struct bpf_sock *sk = bpf_sk_lookup_tcp(skb, (void *)io->text, 12, -1, 0);
	if (!sk)
		return 2;
	__u32 *tcp = (void *)io->text + 40;
	long cookie = bpf_tcp_gen_syncookie(sk, io->text + 20, 20, (void *)tcp, 20);
	__u32 answer[5] = {tcp[0], bpf_htonl(bpf_ntohl(tcp[1]) + 1), bpf_htonl(cookie + 1 + io->a), bpf_htonl(0x50100000)};
	io->results[0] = cookie >> 32;
	io->results[1] = bpf_tcp_check_syncookie(sk, io->text + 20, 20, (void *)answer, 20);
	bpf_sk_release(sk);
	return 0;
}

// Finds the route to the address in the text, from the interface a, with the flags b, for c bytes.
PROGRAM(find_route)
{
	struct bpf_fib_lookup query = {.family = io->text[16], .ifindex = io->a, .tot_len = io->c};
	__builtin_memcpy(query.ipv6_dst, io->text, 16);
	io->results[0] = bpf_fib_lookup(skb, &query, sizeof query, io->b | BPF_FIB_LOOKUP_SKIP_NEIGH);
	io->results[1] = query.ifindex, io->results[2] = query.mtu_result;
	return 0;
}

PROGRAM(devices)
{
	__u32 mtu = 0;
	struct bpf_tunnel_key key;
	io->results[0] = bpf_check_mtu(skb, io->a, &mtu, 0, BPF_MTU_CHK_SEGS);
	io->results[1] = bpf_clone_redirect(skb, io->a, 0);
	io->results[2] = bpf_skb_get_tunnel_key(skb, &key, sizeof key, 0) ?: key.tunnel_label;
	return 0;
}

PROGRAM_AT("lwt_xmit", wrap, struct __sk_buff, skb)
{
	io->results[0] = bpf_lwt_push_encap(skb, BPF_LWT_ENCAP_IP, io->text, 28);
	io->results[1] = bpf_skb_change_tail(skb, io->a, 0);
	return 0;
}

extern int bpf_sock_addr_set_sun_path(void *, const __u8 *, __u32) __ksym;
extern int bpf_sock_destroy(void *) __ksym;
extern int bpf_xdp_metadata_rx_hash(void *, __u32 *, __u32 *) __ksym;

PROGRAM_AT("cgroup/connect_unix", divert, struct bpf_sock_addr, ctx)
{
	io->results[0] = bpf_sock_addr_set_sun_path(ctx, io->text, 2);
	return 1;
}

PROGRAM_AT("xdp", hints, struct xdp_md, ctx)
{
	__u32 hash, kind;
	return bpf_xdp_metadata_rx_hash(ctx, &hash, &kind);
}

PROGRAM_AT("iter/tcp", each, void *, ctx)
{
	int n = 5;
	io->results[0] = bpf_setsockopt(ctx[1], 6, 4, &n, 4);
	io->results[1] = bpf_sock_destroy(ctx[1]);
	return 0;
}

PROGRAM_AT("struct_ops", acknowledge, void *, ctx) { return bpf_tcp_send_ack(ctx[0], 7); }
