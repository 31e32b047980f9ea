// This is marked as pointers.c is.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

struct task_struct { volatile int pid; };
struct value { struct task_struct __attribute__((btf_type_tag("kptr"))) *task; volatile int count; } global;
struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 1); __type(key, int); __type(value, struct value); } values SEC(".maps");

SEC("xdp") int from_kptrs(void *context)
{
	int key = 0;
	struct value *value = bpf_map_lookup_elem(&values, &key);
	int sum = value->count;
	sum += value->task->pid; // typed
	sum += global.task->pid; // typed
	return sum;
}
