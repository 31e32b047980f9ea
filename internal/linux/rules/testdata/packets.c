#include "common.h"

SEC("xdp") int bad_no_check(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	return eth->h_proto ? XDP_PASS : XDP_DROP; //! only 0 bytes are proved
}

SEC("xdp") int good_no_check(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if ((void *)(eth + 1) > END(ctx))
		return XDP_DROP;
	return eth->h_proto ? XDP_PASS : XDP_DROP;
}

SEC("xdp") int bad_next_header(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if ((void *)(eth + 1) > END(ctx))
		return XDP_DROP;
	struct iphdr *ip = (void *)(eth + 1);
	return ip->ttl & 3; //! packet+22, but only 14 bytes
}

SEC("xdp") int good_next_header(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	return ip->ttl & 3;
}

SEC("xdp") int bad_size_of_pointer(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if (DATA(ctx) + sizeof(eth) > END(ctx))
		return XDP_DROP;
	return eth->h_proto & 3; //! only 8 bytes
}

SEC("xdp") int good_size_of_pointer(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if (DATA(ctx) + sizeof(*eth) > END(ctx))
		return XDP_DROP;
	return eth->h_proto & 3;
}

SEC("xdp") int bad_reversed_check(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if ((void *)(eth + 1) < END(ctx))
		return XDP_DROP;
	return eth->h_proto & 3; //! only 0 bytes
}

SEC("xdp") int good_reversed_check(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if (END(ctx) < (void *)(eth + 1))
		return XDP_DROP;
	return eth->h_proto & 3;
}

SEC("xdp") int bad_off_by_one(struct xdp_md *ctx)
{
	__u8 *data = DATA(ctx);
	if ((void *)(data + 20) > END(ctx))
		return XDP_DROP;
	return data[20]; //! packet+20, but only 20 bytes
}

SEC("xdp") int good_off_by_one(struct xdp_md *ctx)
{
	__u8 *data = DATA(ctx);
	if ((void *)(data + 20) >= END(ctx))
		return XDP_DROP;
	return data[20];
}

SEC("xdp") int bad_ip_options(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) + sizeof(struct udphdr) > END(ctx))
		return XDP_DROP;
	struct udphdr *udp = (void *)ip + ip->ihl * 4;
	return udp->dest & 3; //! proved to follow the variable offset
}

SEC("xdp") int good_ip_options(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	struct udphdr *udp = (void *)ip + ip->ihl * 4;
	if ((void *)(udp + 1) > END(ctx))
		return XDP_DROP;
	return udp->dest & 3;
}

SEC("xdp") int bad_huge_offset(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	__u8 *trailer = (void *)ip + bpf_ntohs(ip->tot_len);
	if ((void *)(trailer + 1) > END(ctx))
		return XDP_DROP;
	return *trailer; //! may be more than 65535 bytes in
}

SEC("xdp") int good_huge_offset(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	__u8 *trailer = (void *)ip + (bpf_ntohs(ip->tot_len) & 0x7ff);
	if ((void *)(trailer + 1) > END(ctx))
		return XDP_DROP;
	return *trailer;
}

SEC("xdp") int bad_length_as_number(struct xdp_md *ctx)
{
	__u8 *data = DATA(ctx);
	if (END(ctx) - DATA(ctx) < 14)
		return XDP_DROP;
	return data[12]; //! only 0 bytes
}

SEC("xdp") int good_length_as_number(struct xdp_md *ctx)
{
	__u8 *data = DATA(ctx);
	if (DATA(ctx) + 14 > END(ctx))
		return XDP_DROP;
	return data[12];
}

SEC("tc") int bad_trusts_len(struct __sk_buff *skb)
{
	if (skb->len < 14)
		return TC_ACT_SHOT;
	return ((struct ethhdr *)DATA(skb))->h_proto; //! only 0 bytes
}

SEC("tc") int good_trusts_len(struct __sk_buff *skb)
{
	__u16 proto;
	if (bpf_skb_load_bytes(skb, 12, &proto, sizeof(proto)))
		return TC_ACT_SHOT;
	return proto;
}

SEC("xdp") int bad_last_byte(struct xdp_md *ctx)
{
	__u8 *end = END(ctx);
	if (DATA(ctx) + 1 > END(ctx))
		return XDP_DROP;
	return end[-1]; //! the packet's end
}

SEC("xdp") int good_last_byte(struct xdp_md *ctx)
{
	__u8 last = 0;
	bpf_xdp_load_bytes(ctx, bpf_xdp_get_buff_len(ctx) - 1, &last, 1);
	return last;
}

SEC("xdp") int bad_after_adjust(struct xdp_md *ctx)
{
	struct ethhdr *eth = DATA(ctx);
	if ((void *)(eth + 1) > END(ctx) || bpf_xdp_adjust_head(ctx, -4))
		return XDP_DROP;
	eth->h_proto = 0; //! may have moved the packet
	return XDP_TX;
}

SEC("xdp") int good_after_adjust(struct xdp_md *ctx)
{
	if (bpf_xdp_adjust_head(ctx, -4))
		return XDP_DROP;
	struct ethhdr *eth = DATA(ctx);
	if ((void *)(eth + 1) > END(ctx))
		return XDP_DROP;
	eth->h_proto = 0;
	return XDP_TX;
}

SEC("tc") int bad_after_checksum(struct __sk_buff *skb)
{
	struct iphdr *ip = DATA(skb) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(skb))
		return TC_ACT_SHOT;
	bpf_l3_csum_replace(skb, 24, ip->daddr, 1, 4);
	ip->daddr = 1; //! may have moved the packet
	return TC_ACT_OK;
}

SEC("tc") int good_after_checksum(struct __sk_buff *skb)
{
	struct iphdr *ip = DATA(skb) + sizeof(struct ethhdr);
	if ((void *)(ip + 1) > END(skb))
		return TC_ACT_SHOT;
	__u32 old = ip->daddr;
	ip->daddr = 1;
	bpf_l3_csum_replace(skb, 24, old, 1, 4);
	return TC_ACT_OK;
}

SEC("tc") int bad_old_end(struct __sk_buff *skb)
{
	void *end = END(skb);
	bpf_skb_pull_data(skb, 14);
	struct ethhdr *eth = DATA(skb);
	if ((void *)(eth + 1) > end)
		return TC_ACT_SHOT;
	return eth->h_proto; //! only 0 bytes
}

SEC("tc") int good_old_end(struct __sk_buff *skb)
{
	bpf_skb_pull_data(skb, 14);
	struct ethhdr *eth = DATA(skb);
	if ((void *)(eth + 1) > END(skb))
		return TC_ACT_SHOT;
	return eth->h_proto;
}

SEC("cgroup_skb/ingress") int bad_read_only_packet(struct __sk_buff *skb)
{
	struct iphdr *ip = DATA(skb);
	if ((void *)(ip + 1) > END(skb))
		return 0;
	ip->tos = 4; //! cannot write it
	return 1;
}

SEC("tc") int good_read_only_packet(struct __sk_buff *skb)
{
	struct iphdr *ip = DATA(skb);
	if ((void *)(ip + 1) > END(skb))
		return 0;
	ip->tos = 4;
	return 1;
}

SEC("socket") int bad_direct_access(struct __sk_buff *skb)
{
	return skb->data != 0; //! cannot use __sk_buff.data
}

SEC("socket") int good_direct_access(struct __sk_buff *skb)
{
	__u8 first;
	return bpf_skb_load_bytes(skb, 0, &first, 1) ? 0 : first;
}

SEC("tc") int bad_packet_to_helper(struct __sk_buff *skb)
{
	struct ethhdr *eth = DATA(skb);
	if ((void *)(eth + 1) > END(skb))
		return TC_ACT_SHOT;
	return bpf_skb_store_bytes(skb, 0, eth->h_source, 6, 0); //! cannot be given a pointer into the packet
}

SEC("tc") int good_packet_to_helper(struct __sk_buff *skb)
{
	struct ethhdr *eth = DATA(skb);
	if ((void *)(eth + 1) > END(skb))
		return TC_ACT_SHOT;
	__u8 source[6];
	__builtin_memcpy(source, eth->h_source, 6);
	return bpf_skb_store_bytes(skb, 0, source, 6, 0);
}

SEC("xdp") int bad_checksum_size(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	return bpf_csum_diff(0, 0, (void *)ip, ip->ihl * 4, 0) & 1; //! read of up to 60 bytes at packet+0, but only 20
}

SEC("xdp") int good_checksum_size(struct xdp_md *ctx)
{
	struct iphdr *ip = DATA(ctx);
	if ((void *)(ip + 1) > END(ctx))
		return XDP_DROP;
	return bpf_csum_diff(0, 0, (void *)ip, sizeof(*ip), 0) & 1;
}

SEC("tc") int bad_metadata(struct __sk_buff *skb)
{
	__u32 *mark = (void *)(long)skb->data_meta;
	if ((void *)(mark + 1) > END(skb))
		return TC_ACT_OK;
	return *mark; //! at metadata+0
}

SEC("tc") int good_metadata(struct __sk_buff *skb)
{
	__u32 *mark = (void *)(long)skb->data_meta;
	if ((void *)(mark + 1) > DATA(skb))
		return TC_ACT_OK;
	return *mark;
}

SEC("xdp") int bad_scan(struct xdp_md *ctx)
{
	volatile __u8 *data = DATA(ctx);
	if (DATA(ctx) + 32 > END(ctx))
		return XDP_DROP;
#pragma nounroll
	for (int i = 0; i <= 32; i++)
		if (data[i] == '\n') //! packet+32, but only 32
			return XDP_PASS;
	return XDP_DROP;
}

SEC("xdp") int good_scan(struct xdp_md *ctx)
{
	volatile __u8 *data = DATA(ctx);
	if (DATA(ctx) + 32 > END(ctx))
		return XDP_DROP;
#pragma nounroll
	for (int i = 0; i < 32; i++)
		if (data[i] == '\n')
			return XDP_PASS;
	return XDP_DROP;
}

SEC("xdp") int bad_atomic_in_packet(struct xdp_md *ctx)
{
	__u32 *hops = DATA(ctx);
	if ((void *)(hops + 1) > END(ctx))
		return XDP_DROP;
	__sync_fetch_and_add(hops, 1); //! atomic access to the packet
	return XDP_TX;
}

SEC("xdp") int good_atomic_in_packet(struct xdp_md *ctx)
{
	__u32 *hops = DATA(ctx);
	if ((void *)(hops + 1) > END(ctx))
		return XDP_DROP;
	*hops += 1;
	return XDP_TX;
}
