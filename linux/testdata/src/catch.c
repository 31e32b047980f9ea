// An exception with a callback, which libbpf loads and cilium/ebpf does not.
#include "common.h"

extern void bpf_throw(__u64) __ksym;

__noinline int catcher(__u64 cookie) { return cookie + 100; }

static long step(__u64 i, void *none) { return 0; }

SEC("tc") __attribute__((btf_decl_tag("exception_callback:catcher"))) int caught(struct __sk_buff *skb)
{
	bpf_throw(bpf_loop(5, step, 0, 0));
	return 1;
}

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__type(key, __u32);
	__type(value, __u32);
	__uint(max_entries, 1);
} jumps SEC(".maps");

static __noinline int jump(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &jumps, 0);
	return skb->len;
}

SEC("tc") int calls_out(struct __sk_buff *skb)
{
	skb->mark = jump(skb) + 1;
	return 1;
}
