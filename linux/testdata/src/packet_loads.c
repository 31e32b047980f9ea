// The legacy packet loads. A result of 0 means that the load has ended the program.
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>

unsigned long long load_byte(void *skb, unsigned long long at) asm("llvm.bpf.load.byte");
unsigned long long load_half(void *skb, unsigned long long at) asm("llvm.bpf.load.half");
unsigned long long load_word(void *skb, unsigned long long at) asm("llvm.bpf.load.word");

#define NETWORK (-0x100000)
#define LINK (-0x200000)

// cb[0] chooses the load, and cb[1] is its index.
static __always_inline int load(struct __sk_buff *skb)
{
	long index = (int)skb->cb[1];

	switch (skb->cb[0]) {
	case 0: return load_byte(skb, index) + 1;
	case 1: return load_half(skb, index) + 1;
	case 2: return load_word(skb, index) + 1;
	case 3: return load_half(skb, 12) + 1;
	case 4: return load_half(skb, LINK + 12) + 1;
	case 5: return load_word(skb, NETWORK + 16) + 1;
	default: return load_byte(skb, LINK - 1) + 1;
	}
}

SEC("socket") int filter(struct __sk_buff *skb) { return load(skb); }

// cb[2] chooses what happens to the packet first.
SEC("tc") int classifier(struct __sk_buff *skb)
{
	switch (skb->cb[2]) {
	case 1: bpf_skb_change_head(skb, 8, 0); break;
	case 2: bpf_skb_adjust_room(skb, 8, BPF_ADJ_ROOM_MAC, 0); break;
	case 3: bpf_skb_change_tail(skb, 50, 0); break;
	}
	return load(skb);
}

char LICENSE[] SEC("license") = "GPL";
