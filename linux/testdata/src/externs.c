// Programs that need things from their loader.
#include "common.h"

extern int LINUX_KERNEL_VERSION __kconfig;
extern unsigned int CONFIG_HZ __kconfig;
extern enum libbpf_tristate CONFIG_IPV6 __kconfig __weak;
extern _Bool CONFIG_SMP __kconfig __weak;
extern char CONFIG_LOCALVERSION[8] __kconfig __weak;

extern const void jiffies __ksym __weak;
extern const int nr_cpu_ids __ksym __weak;

extern int needed(int) __ksym;
extern int optional(int) __ksym __weak;

struct {
	__u64 version, hz, ipv6, smp, letter, address, cpus, result;
} found;

const volatile int argument = 5;

SEC("tc") int report(struct __sk_buff *skb)
{
	found = (typeof(found)){
		LINUX_KERNEL_VERSION, CONFIG_HZ, CONFIG_IPV6, CONFIG_SMP, CONFIG_LOCALVERSION[1],
		(__u64)&jiffies, &nr_cpu_ids ? nr_cpu_ids : 0, optional ? optional(argument) : 0,
	};
	return 0;
}

SEC("tc") int call_needed(struct __sk_buff *skb) { return needed(argument); }
SEC("tc") int call_optional(struct __sk_buff *skb) { return optional(argument); }
SEC("tc") int call_lacking(struct __sk_buff *skb) { return bpf_sys_close(0); }

// Linux would really send this packet, so it must never run this program.
SEC("tc") int mirror(struct __sk_buff *skb)
{
	int verdict = bpf_redirect(3, BPF_F_INGRESS);
	bpf_clone_redirect(skb, 2, 0);
	bpf_skb_change_tail(skb, 20, 0);
	return verdict;
}

struct bpf_fib_lookup route;

SEC("xdp") int forward(struct xdp_md *ctx) { return bpf_fib_lookup(ctx, &route, sizeof route, 0); }
