// Forgets a mark that has been idle for a microsecond, and says so.
#include "common.h"

struct flow {
	__u32 packets;
	struct bpf_timer idle;
};

struct expired {
	__u32 mark, packets;
	__u64 time;
} *expired_type;

MAP(flows, HASH, __u32, struct flow, 8, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} reports SEC(".maps");

static int expire(void *map, __u32 *mark, struct flow *f)
{
	struct expired e = {*mark, f->packets, bpf_ktime_get_ns()};
	bpf_ringbuf_output(&reports, &e, sizeof e, 0);
	bpf_map_delete_elem(map, &e.mark);
	return 0;
}

SEC("tc") int touch(struct __sk_buff *skb)
{
	__u32 mark = skb->mark;
	bpf_map_update_elem(&flows, &mark, &(struct flow){}, BPF_NOEXIST);
	struct flow *f = bpf_map_lookup_elem(&flows, &mark);
	if (!f)
		return -1;
	f->packets++;
	bpf_timer_init(&f->idle, &flows, 1);
	bpf_timer_set_callback(&f->idle, expire);
	return bpf_timer_start(&f->idle, 1000, 0);
}
