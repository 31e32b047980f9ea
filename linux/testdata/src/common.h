#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// Linux offers some helpers only to programs that say this.
char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct { \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__type(key, key_type); \
		__type(value, value_type); \
		__uint(max_entries, entries); \
		__uint(map_flags, flags); \
	} name SEC(".maps")

// The only entry of an array.
#define ONLY(map) ({ __u32 zero = 0; bpf_map_lookup_elem(&map, &zero); })
