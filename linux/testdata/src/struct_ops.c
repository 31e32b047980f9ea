// Tables of programs, for Linux to call.
#include "common.h"

struct tcp_congestion_ops___mine {
	char name[16];
	void (*init)(void *);
	__u32 (*ssthresh)(void *);
};

SEC("struct_ops/any_name") __u32 threshold(__u64 *args) { return args[0] / 2; }
SEC("?struct_ops") void start(__u64 *args) {}

SEC(".struct_ops.link") struct tcp_congestion_ops___mine halving = {.name = "halving", .ssthresh = (void *)threshold};
SEC("?.struct_ops") struct tcp_congestion_ops___mine optional = {.init = (void *)start};
