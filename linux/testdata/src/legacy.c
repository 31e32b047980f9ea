// An object for iproute2's old loader: no BTF, and sections named after slots.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct elf_map {
	__u32 type, key_size, value_size, max_entries, flags, id, pinning, inner_id, inner_index;
};

struct elf_map jumps SEC("maps") = {BPF_MAP_TYPE_PROG_ARRAY, 4, 4, 4, .id = 9};
struct elf_map counts SEC("maps") = {BPF_MAP_TYPE_ARRAY, 4, 8, 1, .id = 5};
struct elf_map outer SEC("maps") = {BPF_MAP_TYPE_HASH_OF_MAPS, 4, 4, 4, .inner_id = 5};
struct elf_map unsized SEC("maps") = {BPF_MAP_TYPE_HASH, 4, 4};

SEC("9/3") int second(struct __sk_buff *skb)
{
	__u32 zero = 0;
	__u64 *count = bpf_map_lookup_elem(&counts, &zero);
	bpf_skb_pull_data(skb, 0);
	return count ? ++*count + skb->len : 0;
}

SEC("from-wire") int first(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &jumps, 3);
	return -1;
}

SEC("classifier_sized") int needs_size(struct __sk_buff *skb) { return !bpf_map_lookup_elem(&unsized, &(__u32){0}); }
