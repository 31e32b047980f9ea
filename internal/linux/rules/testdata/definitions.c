#include "common.h"

MAP(routes, LPM_TRIE, __u64, __u32, 4);

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__type(key, __u64);
	__type(value, __u32);
	__uint(max_entries, 4);
	__uint(map_flags, BPF_F_NO_PREALLOC);
} lazy_routes SEC(".maps");

SEC("tc") int bad_trie_flags(struct __sk_buff *skb)
{
	__u64 key = 0;
	return bpf_map_delete_elem(&routes, &key); //! needs the flag BPF_F_NO_PREALLOC
}

SEC("tc") int good_trie_flags(struct __sk_buff *skb)
{
	__u64 key = 0;
	return bpf_map_delete_elem(&lazy_routes, &key);
}
