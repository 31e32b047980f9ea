// One program for each map does to it what a request says.
#include "common.h"

enum { LOOKUP, UPDATE, DELETE, ADD, POP };

struct request {
	__u32 operation, flags;
	__u8 key[24];
	__u8 value[16];
	__s64 result;
};

MAP(requests, ARRAY, __u32, struct request, 1, 0);

typedef struct { __u32 words[3]; } value_t;
typedef struct { int before; struct bpf_spin_lock lock; int after; } locked_t;

#define KEYED(name, kind, key_size, value_type, entries, map_flags) \
	typedef __u8 name##_key[key_size]; \
	MAP(name, kind, name##_key, value_type, entries, map_flags); \
	PROGRAM(name)

#define PROGRAM(name) \
	SEC("tc") int on_##name(struct __sk_buff *skb) \
	{ \
		struct request *r = ONLY(requests); \
		if (!r) \
			return 0; \
		__u32 *value = bpf_map_lookup_elem(&name, r->key); \
		r->result = value != 0; \
		if (r->operation == UPDATE) \
			r->result = bpf_map_update_elem(&name, r->key, r->value, r->flags); \
		else if (r->operation == DELETE) \
			r->result = bpf_map_delete_elem(&name, r->key); \
		else if (r->operation == ADD && value) \
			__sync_fetch_and_add(value, 1); \
		/* After an update, this shows whether the old value was overwritten or replaced. */ \
		return value && r->operation != DELETE ? value[0] ^ value[2] : 0; \
	}

MAP(array, ARRAY, __u32, value_t, 6, 0);
PROGRAM(array)
MAP(percpu_array, PERCPU_ARRAY, __u32, value_t, 6, 0);
PROGRAM(percpu_array)
MAP(locked_array, ARRAY, __u32, locked_t, 6, 0);
PROGRAM(locked_array)
KEYED(hash1, HASH, 1, value_t, 6, 0)
KEYED(hash3, HASH, 3, value_t, 6, 0)
KEYED(hash6, HASH, 6, value_t, 6, 0)
KEYED(hash13, HASH, 13, value_t, 6, 0)
KEYED(hash21, HASH, 21, value_t, 6, 0)
KEYED(lazy_hash, HASH, 4, value_t, 6, BPF_F_NO_PREALLOC)
KEYED(locked_hash, HASH, 8, locked_t, 6, 0)
KEYED(percpu_hash, PERCPU_HASH, 16, value_t, 6, 0)
KEYED(lru, LRU_HASH, 4, value_t, 8192, 0)
KEYED(percpu_lru, LRU_PERCPU_HASH, 4, value_t, 8192, 0)
struct prefix { __u32 length; __u8 bits[2]; } __attribute__((packed));
MAP(trie, LPM_TRIE, struct prefix, value_t, 24, BPF_F_NO_PREALLOC);
PROGRAM(trie)

#define KEYLESS(name, kind, entries, pop) \
	struct { \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__type(value, value_t); \
		__uint(max_entries, entries); \
	} name SEC(".maps"); \
	SEC("tc") int on_##name(struct __sk_buff *skb) \
	{ \
		struct request *r = ONLY(requests); \
		if (!r) \
			return 0; \
		if (r->operation == UPDATE || r->operation == ADD) \
			r->result = bpf_map_push_elem(&name, r->value, r->flags); \
		else if (r->operation == LOOKUP) \
			r->result = bpf_map_peek_elem(&name, r->value); \
		else \
			r->result = pop(&name, r->value); \
		return 0; \
	}

KEYLESS(queue, QUEUE, 5, bpf_map_pop_elem)
KEYLESS(stack, STACK, 5, bpf_map_pop_elem)
KEYLESS(bloom, BLOOM_FILTER, 100000, bpf_map_peek_elem)

// Programs can only look in these.
#define READ_ONLY(name, test) \
	SEC("xdp") int on_##name(struct xdp_md *ctx) \
	{ \
		struct request *r = ONLY(requests); \
		__u32 *found = r ? bpf_map_lookup_elem(&name, r->key) : 0; \
		return found ? (test) : -1; \
	}

MAP(devices, DEVMAP, __u32, __u32, 6, 0);
READ_ONLY(devices, *found)
MAP(hashed_devices, DEVMAP_HASH, __u32, __u32, 6, 0);
READ_ONLY(hashed_devices, *found)

MAP(first, ARRAY, __u32, __u32, 1, 0);
typeof(first) second SEC(".maps");

#define NESTED(name, kind) \
	struct { \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__type(key, __u32); \
		__uint(max_entries, 6); \
		__array(values, typeof(first)); \
	} name SEC(".maps") = {.values = {[1] = &first, [4] = &second}}; \
	READ_ONLY(name, ({ __u32 *count = ONLY(*found); count ? ++*count : -2; }))

NESTED(array_of_maps, ARRAY_OF_MAPS)
NESTED(hash_of_maps, HASH_OF_MAPS)

SEC("xdp") int give_first(struct xdp_md *ctx) { return 100; }
SEC("xdp") int give_second(struct xdp_md *ctx) { return 200; }

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__type(key, __u32);
	__uint(max_entries, 6);
	__array(values, int(struct xdp_md *));
} programs SEC(".maps") = {.values = {[2] = give_second}};

SEC("xdp") int on_programs(struct xdp_md *ctx)
{
	struct request *r = ONLY(requests);
	if (r)
		bpf_tail_call(ctx, &programs, *(__u32 *)r->key);
	return -1;
}
