// Sockets, and the rest of what a test run lets a packet's program ask.
#include "io.h"

MAP(sockets, SOCKMAP, __u32, __u64, 8, 0);
MAP(by_name, SOCKHASH, __u32, __u64, 2, 0);
MAP(groups, CGROUP_ARRAY, __u32, __u32, 2, 0);
MAP(notes, SK_STORAGE, int, long, 0, BPF_F_NO_PREALLOC);

static __always_inline void show(struct bpf_sock *sk, struct io *io)
{
	volatile struct bpf_sock *s = sk;
	__u32 *out = (__u32 *)io->out;
	out[0] = s->family, out[1] = s->state, out[2] = s->bound_dev_if, out[3] = s->src_port, out[4] = s->dst_port;
	out[5] = s->src_ip4, out[6] = s->dst_ip4, out[7] = s->src_ip6[0], out[8] = s->src_ip6[3], out[9] = s->dst_ip6[3];
	io->results[0] = !!bpf_get_listener_sock(sk);
	io->results[1] = !!bpf_skc_to_tcp_sock(sk) | !!bpf_skc_to_tcp6_sock(sk) << 1 | !!bpf_skc_to_udp6_sock(sk) << 2 | !!bpf_skc_to_unix_sock(sk) << 3 |
			 !!bpf_skc_to_tcp_request_sock(sk) << 4 | !!bpf_skc_to_tcp_timewait_sock(sk) << 5 | !!bpf_skc_to_mptcp_sock(sk) << 6;
	struct bpf_tcp_sock *tcp = bpf_tcp_sock(sk);
	io->results[2] = tcp ? tcp->snd_cwnd : -1;
	if ((s = bpf_sk_fullsock(sk)))
		out[10] = s->type, out[11] = s->protocol, out[12] = s->mark, out[13] = s->priority;
}

PROGRAM(own)
{
	struct bpf_sock *sk = skb->sk;
	if (!sk)
		return -1;
	show(sk, io);
	io->results[3] = bpf_get_socket_cookie(skb) != 0;
	io->results[4] = bpf_get_netns_cookie(skb) == bpf_get_netns_cookie(0);
	io->results[5] = bpf_skb_cgroup_id(skb) == bpf_get_current_cgroup_id();
	io->results[6] = bpf_skb_under_cgroup(skb, &groups, io->a);
	io->results[7] = bpf_skb_ancestor_cgroup_id(skb, io->a - 3) + bpf_skb_cgroup_classid(skb) + bpf_get_cgroup_classid(skb) + bpf_get_route_realm(skb);
	if (!(sk = bpf_sk_fullsock(sk)))
		return -2;
	long first = 5, *note = bpf_sk_storage_get(&notes, sk, &first, BPF_SK_STORAGE_GET_F_CREATE);
	return note ? *note + bpf_sk_storage_delete(&notes, sk) : 0;
}

static __always_inline int found(struct __sk_buff *skb, struct bpf_sock *sk, struct io *io)
{
	if (!sk)
		return 0;
	show(sk, io);
	io->results[3] = bpf_sk_assign(skb, sk, 1);
	bpf_sk_release(sk);
	return 1;
}

// The text is a tuple of a bytes, b is the namespace and c the flags.
#define FIND(name, helper) PROGRAM(name) { return found(skb, helper(skb, (void *)io->text, LENGTH(io->a, 1), io->b, io->c), io); }

FIND(find_tcp, bpf_sk_lookup_tcp)
FIND(find_any_tcp, bpf_skc_lookup_tcp)
FIND(find_udp, bpf_sk_lookup_udp)

// Copies the socket at a to b in each map, with the flags c.
PROGRAM(copy)
{
	__u32 from = io->a, to = io->b;
	struct bpf_sock *sk = bpf_map_lookup_elem(&sockets, &from);
	if (!sk)
		return 0;
	show(sk, io);
	io->results[3] = bpf_map_update_elem(&sockets, &to, sk, io->c);
	io->results[4] = bpf_map_update_elem(&by_name, &to, sk, io->c);
	bpf_sk_release(sk);
	return 1;
}

// Assigns the socket at a with the flags b, and then that at c.
PROGRAM_AT("sk_lookup", steer, struct bpf_sk_lookup, ctx)
{
	for (int i = 0; i < 2; i++) {
		__u32 key = i ? io->c : io->a;
		struct bpf_sock *sk = bpf_map_lookup_elem(&sockets, &key);
		io->results[i] = bpf_sk_assign(ctx, sk, io->b);
		if (sk)
			bpf_sk_release(sk);
		io->results[2 + i] = (sk = ctx->sk) ? sk->src_port : -1;
	}
	return SK_PASS;
}

PROGRAM(mtu)
{
	__u32 length = io->text[0] << 9;
	io->results[0] = bpf_check_mtu(skb, io->a, &length, io->b, io->c);
	return length;
}

PROGRAM_AT("xdp", xdp_mtu, struct xdp_md, ctx)
{
	__u32 length = io->text[0] << 9;
	io->results[0] = bpf_check_mtu(ctx, io->a, &length, io->b, io->c);
	io->results[1] = length;
	return XDP_PASS;
}

PROGRAM(no_route)
{
	struct bpf_fib_lookup query = {.family = io->a, .ifindex = 0, .ipv6_dst = {io->b}};
	return bpf_fib_lookup(skb, &query, sizeof query, io->c);
}

PROGRAM(stamp)
{
	io->results[0] = bpf_skb_set_tstamp(skb, io->a, io->b);
	io->results[1] = skb->tstamp;
	io->results[2] = skb->tstamp_type;
	struct bpf_xfrm_state state = {.spi = 1};
	io->results[3] = bpf_skb_get_xfrm_state(skb, 0, &state, sizeof state, 0) + state.spi;
	return bpf_skb_ecn_set_ce(skb);
}

PROGRAM(short_fields)
{
	volatile struct __sk_buff *s = skb;
	s->queue_mapping = 3;
	s->tc_classid = io->a, s->tc_index = io->a, s->queue_mapping = (__u32)io->a;
	io->results[0] = s->tc_classid, io->results[1] = s->tc_index, io->results[2] = s->queue_mapping;
	return 0;
}

PROGRAM(tunnel)
{
	struct bpf_tunnel_key key = {.tunnel_id = 5};
	io->results[0] = bpf_skb_get_tunnel_opt(skb, io->out, 8);
	io->results[1] = bpf_skb_set_tunnel_opt(skb, io->text, 4);
	io->results[2] = bpf_skb_set_tunnel_key(skb, &key, sizeof key, io->a);
	bpf_skb_get_tunnel_key(skb, &key, sizeof key, 1 << 4 | (io->a & 1));
	io->results[3] = key.tunnel_flags;
	io->results[4] = bpf_skb_set_tunnel_opt(skb, io->text, LENGTH(io->b, 1));
	io->results[5] = bpf_skb_get_tunnel_opt(skb, io->out, LENGTH(io->c, 1));
	bpf_skb_get_tunnel_key(skb, &key, sizeof key, 1 << 4 | (io->a & 1));
	return key.tunnel_flags;
}

PROGRAM_AT("lwt_in", wrap, struct __sk_buff, skb)
{
	io->results[0] = bpf_lwt_push_encap(skb, io->a, io->text, LENGTH(io->b, 1));
	io->results[1] = skb->protocol;
	return 0;
}

// The text is an IP header of 40 bytes, and then a TCP header of a bytes. The answer to its cookie is off by b.
PROGRAM(cookie)
{
	void *ip = io->text, *tcp = io->text + 40;
	__u64 size = LENGTH(io->a, 0);
	asm volatile("if %0 <= 40 goto +1; %0 = 40" : "+r"(size));
	long cookie = io->c ? bpf_tcp_raw_gen_syncookie_ipv6(ip, tcp, size) : bpf_tcp_raw_gen_syncookie_ipv4(ip, tcp, size);
	if (cookie < 0)
		return cookie;
	__u32 answer[5] = {*(__u32 *)tcp, bpf_htonl(bpf_ntohl(((__u32 *)tcp)[1]) + 1), bpf_htonl(cookie + 1 + io->b)};
	io->results[0] = io->c ? bpf_tcp_raw_check_syncookie_ipv6(ip, (void *)answer) : bpf_tcp_raw_check_syncookie_ipv4(ip, (void *)answer);
	return cookie >> 32;
}

// The same for the socket at a. Linux gives no cookie unless it is flooded, so only its refusals can be compared.
PROGRAM(listener_cookie)
{
	__u32 key = io->a;
	struct bpf_sock *sk = bpf_map_lookup_elem(&sockets, &key);
	if (!sk)
		return 0;
	long cookie = bpf_tcp_gen_syncookie(sk, io->text, LENGTH(io->b, 1), (void *)io->text + 40, 20);
	io->results[0] = cookie < 0 && cookie != -2 ? cookie : 0;
	io->results[1] = bpf_tcp_check_syncookie(sk, io->text, 40, (void *)io->text + 40, 20) == -22;
	bpf_sk_release(sk);
	return 1;
}

PROGRAM(segmented)
{
	io->results[0] = io->b ? bpf_skb_change_head(skb, io->a, 0) : bpf_skb_change_tail(skb, io->a, 0);
	io->results[1] = skb->gso_size;
	io->results[2] = skb->gso_segs;
	io->results[3] = skb->len;
	return bpf_skb_change_tail(skb, 100, 0);
}

MAP(spent, CGROUP_STORAGE, __u64, long, 0, 0);

// What a test run's own socket and cgroup tell, and whether two clocks run.
PROGRAM_AT("cgroup_skb/ingress", owner, struct __sk_buff, skb)
{
	struct bpf_sock *sk = skb->sk;
	if (!sk || !(sk = bpf_sk_fullsock(sk)))
		return 0;
	io->results[0] = bpf_get_socket_uid(skb) == (__u32)bpf_get_current_uid_gid(); // Root makes Linux's socket, and runs this.
	io->results[1] = bpf_sk_cgroup_id(sk) == bpf_skb_cgroup_id(skb);
	io->results[2] = bpf_sk_ancestor_cgroup_id(sk, io->a);
	io->results[3] = *(long *)bpf_get_local_storage(&spent, 0);
	io->results[4] = bpf_ktime_get_coarse_ns() > 0 && bpf_ktime_get_tai_ns() > 0;
	return 1;
}
