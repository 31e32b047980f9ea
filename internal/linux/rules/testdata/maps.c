#include "common.h"

struct flow { __u32 source, destination; __u64 ports; };
struct stats { __u64 packets, bytes; };
struct table { __u32 slots[10]; };

MAP(counts, HASH, __u32, __u64, 64);
MAP(small, HASH, __u32, __u32, 64);
MAP(flows, HASH, struct flow, struct stats, 64);
MAP(tables, HASH, __u32, struct table, 4);
MAP(cells, ARRAY, __u32, __u64, 4);
MAP(programs, PROG_ARRAY, __u32, __u32, 4);
MAP(ports, DEVMAP, __u32, __u32, 4);

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__type(key, __u32);
	__type(value, __u64);
	__uint(max_entries, 4);
	__uint(map_flags, BPF_F_RDONLY_PROG);
} settings SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__type(key, __u32);
	__uint(max_entries, 2);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_HASH);
		__type(key, __u32);
		__type(value, __u64);
		__uint(max_entries, 4);
	});
} tenants SEC(".maps");

const volatile __u32 limit = 8;
const volatile int use_cache = 1, use_spare = 0;
__u32 seen, histogram[16];

SEC("tc") int bad_no_null_check(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 *count = bpf_map_lookup_elem(&counts, &key);
	*count += 1; //! may be NULL
	return 0;
}

SEC("tc") int good_no_null_check(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 *count = bpf_map_lookup_elem(&counts, &key);
	if (count)
		*count += 1;
	return 0;
}

SEC("tc") int bad_second_lookup(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 zero = 0, *count = bpf_map_lookup_elem(&counts, &key);
	if (!count) {
		bpf_map_update_elem(&counts, &key, &zero, BPF_NOEXIST);
		count = bpf_map_lookup_elem(&counts, &key);
	}
	__sync_fetch_and_add(count, 1); //! may be NULL
	return 0;
}

SEC("tc") int good_second_lookup(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 zero = 0, *count = bpf_map_lookup_elem(&counts, &key);
	if (!count) {
		bpf_map_update_elem(&counts, &key, &zero, BPF_NOEXIST);
		if (!(count = bpf_map_lookup_elem(&counts, &key)))
			return 0;
	}
	__sync_fetch_and_add(count, 1);
	return 0;
}

SEC("tc") int bad_checks_the_other(struct __sk_buff *skb)
{
	__u32 from = skb->mark, to = skb->ifindex;
	__u64 *a = bpf_map_lookup_elem(&counts, &from);
	__u64 *b = bpf_map_lookup_elem(&counts, &to);
	if (!a)
		return 0;
	*b = *a; //! may be NULL
	return 0;
}

SEC("tc") int good_checks_the_other(struct __sk_buff *skb)
{
	__u32 from = skb->mark, to = skb->ifindex;
	__u64 *a = bpf_map_lookup_elem(&counts, &from);
	__u64 *b = bpf_map_lookup_elem(&counts, &to);
	if (!a)
		return 0;
	OPAQUE(b);
	if (b)
		*b = *a;
	return 0;
}

SEC("tc") int bad_inverted_check(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 *count = bpf_map_lookup_elem(&counts, &key), *copy = count;
	OPAQUE(copy);
	if (count)
		return 0;
	*copy = 1; //! NULL on this path
	return 0;
}

SEC("tc") int good_inverted_check(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	__u64 *count = bpf_map_lookup_elem(&counts, &key), *copy = count;
	OPAQUE(copy);
	if (!count)
		return 0;
	*copy = 1;
	return 0;
}

SEC("tc") int bad_array_key(struct __sk_buff *skb)
{
	__u32 key = 4;
	__u64 *cell = bpf_map_lookup_elem(&cells, &key);
	return *cell; //! may be NULL
}

SEC("tc") int good_array_key(struct __sk_buff *skb)
{
	__u32 key __attribute__((aligned(8))) = 3;
	__u64 *cell = bpf_map_lookup_elem(&cells, &key);
	return *cell;
}

SEC("tc") int bad_value_type(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u64 *count = bpf_map_lookup_elem(&small, &key);
	if (count)
		*count = 1; //! which has 4 bytes
	return 0;
}

SEC("tc") int good_value_type(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u32 *count = bpf_map_lookup_elem(&small, &key);
	if (count)
		*count = 1;
	return 0;
}

SEC("tc") int bad_key_type(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	return bpf_map_delete_elem(&flows, &key); //! read of 16 bytes at fp-4
}

SEC("tc") int good_key_type(struct __sk_buff *skb)
{
	struct flow key = { .source = skb->mark };
	return bpf_map_delete_elem(&flows, &key);
}

SEC("tc") int bad_key_by_value(struct __sk_buff *skb)
{
	long key = skb->mark;
	return bpf_map_delete_elem(&counts, (void *)key); //! must be a pointer to memory
}

SEC("tc") int good_key_by_value(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	return bpf_map_delete_elem(&counts, &key);
}

SEC("tc") int bad_key_in_context(struct __sk_buff *skb)
{
	return bpf_map_delete_elem(&counts, &skb->mark); //! must be a pointer to memory
}

SEC("tc") int good_key_in_context(struct __sk_buff *skb)
{
	__u32 mark = skb->mark;
	return bpf_map_delete_elem(&counts, &mark);
}

SEC("tc") int bad_value_may_be_null(struct __sk_buff *skb)
{
	__u32 from = 0, to = 1;
	__u64 *count = bpf_map_lookup_elem(&counts, &from);
	return bpf_map_update_elem(&counts, &to, count, BPF_ANY); //! argument 3 of bpf_map_update_elem: it may be NULL
}

SEC("tc") int good_value_may_be_null(struct __sk_buff *skb)
{
	__u32 from = 0, to = 1;
	__u64 *count = bpf_map_lookup_elem(&counts, &from);
	return count ? bpf_map_update_elem(&counts, &to, count, BPF_ANY) : 0;
}

SEC("tc") int bad_not_a_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	return bpf_map_delete_elem(histogram, &key); //! must be a map
}

SEC("tc") int good_not_a_map(struct __sk_buff *skb)
{
	histogram[0] = 0;
	return 0;
}

SEC("tc") int bad_unchecked_index(struct __sk_buff *skb)
{
	histogram[skb->mark] = 1; //! of the section .bss
	return 0;
}

SEC("tc") int good_unchecked_index(struct __sk_buff *skb)
{
	histogram[skb->mark & 15] = 1;
	return 0;
}

SEC("tc") int bad_index_off_by_one(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	__u64 i = skb->mark;
	OPAQUE(i);
	if (!t || i > 10)
		return 0;
	return t->slots[i]; //! offset 0..40 of a value of the map tables, which has 40 bytes
}

SEC("tc") int good_index_off_by_one(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	__u64 i = skb->mark;
	OPAQUE(i);
	if (!t || i >= 10)
		return 0;
	return t->slots[i];
}

SEC("tc") int bad_signed_index(struct __sk_buff *skb)
{
	long i = (int)skb->mark;
	OPAQUE(i);
	if (i >= 16)
		return 0;
	return histogram[i]; //! hugely negative
}

SEC("tc") int good_signed_index(struct __sk_buff *skb)
{
	long i = (int)skb->mark;
	OPAQUE(i);
	if (i < 0 || i >= 16)
		return 0;
	return histogram[i];
}

SEC("tc") int bad_modulo(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	if (!t)
		return 0;
	return t->slots[skb->hash % 10]; //! of a value of the map tables
}

SEC("tc") int good_modulo(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	__u64 i = skb->hash % 10;
	OPAQUE(i);
	if (!t || i >= 10)
		return 0;
	return t->slots[i];
}

SEC("tc") int bad_index_read_twice(struct __sk_buff *skb)
{
	volatile __u32 *cursor = &seen;
	if (*cursor >= 16)
		return 0;
	return histogram[*cursor]; //! of the section .bss
}

SEC("tc") int good_index_read_twice(struct __sk_buff *skb)
{
	__u64 cursor = *(volatile __u32 *)&seen;
	OPAQUE(cursor);
	if (cursor >= 16)
		return 0;
	return histogram[cursor];
}

SEC("tc") int bad_bound_is_variable(struct __sk_buff *skb)
{
	__u64 i = skb->mark;
	OPAQUE(i);
	if (i >= seen)
		return 0;
	return histogram[i]; //! of the section .bss
}

SEC("tc") int good_bound_is_variable(struct __sk_buff *skb)
{
	__u64 i = skb->mark;
	OPAQUE(i);
	if (i >= limit)
		return 0;
	return histogram[i];
}

SEC("tc") int bad_writes_constant(struct __sk_buff *skb)
{
	*(volatile __u32 *)&limit = skb->mark; //! read-only
	return 0;
}

SEC("tc") int good_writes_constant(struct __sk_buff *skb)
{
	seen = skb->mark;
	return 0;
}

SEC("tc") int bad_live_branch(struct __sk_buff *skb)
{
	if (use_cache)
		histogram[skb->hash] = 1; //! of the section .bss
	return 0;
}

SEC("tc") int good_live_branch(struct __sk_buff *skb)
{
	if (use_spare)
		histogram[skb->hash] = 1;
	return 0;
}

SEC("tc") int bad_read_only_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u64 *setting = bpf_map_lookup_elem(&settings, &key);
	if (setting)
		*setting = 1; //! read-only
	return 0;
}

SEC("tc") int good_read_only_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u64 *setting = bpf_map_lookup_elem(&settings, &key);
	return setting ? *setting : 0;
}

SEC("tc") int bad_inner_map(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	void *inner = bpf_map_lookup_elem(&tenants, &key);
	return bpf_map_delete_elem(inner, &key); //! may be NULL
}

SEC("tc") int good_inner_map(struct __sk_buff *skb)
{
	__u32 key = skb->mark;
	void *inner = bpf_map_lookup_elem(&tenants, &key);
	return inner ? bpf_map_delete_elem(inner, &key) : 0;
}

SEC("tc") int bad_tail_call_map(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &cells, 0); //! has the type array
	return 0;
}

SEC("tc") int good_tail_call_map(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &programs, 0);
	return 0;
}

SEC("tc") int bad_tail_call_result(struct __sk_buff *skb)
{
	return bpf_tail_call(skb, &programs, 0); //! r0 is read before it is set
}

SEC("tc") int good_tail_call_result(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &programs, 1);
	return TC_ACT_SHOT;
}

SEC("xdp") int bad_redirect_map(struct xdp_md *ctx)
{
	return bpf_redirect_map(&small, 0, 0); //! has the type hash
}

SEC("xdp") int good_redirect_map(struct xdp_md *ctx)
{
	return bpf_redirect_map(&ports, 0, 0);
}

SEC("tc") int bad_pointer_in_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u32 **saved = bpf_map_lookup_elem(&counts, &key);
	if (!saved)
		return 0;
	return **saved; //! through a number
}

SEC("tc") int good_pointer_in_map(struct __sk_buff *skb)
{
	__u32 key = 0;
	__u64 *saved = bpf_map_lookup_elem(&counts, &key);
	return saved ? histogram[*saved & 15] : 0;
}

SEC("tc") int bad_misaligned_atomic(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	if (t)
		__sync_fetch_and_add((__u64 *)&t->slots[1], 1); //! may not be a multiple of 8
	return 0;
}

SEC("tc") int good_misaligned_atomic(struct __sk_buff *skb)
{
	__u32 key = 0;
	struct table *t = bpf_map_lookup_elem(&tables, &key);
	if (t)
		__sync_fetch_and_add(&t->slots[1], 1);
	return 0;
}
