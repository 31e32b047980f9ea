#define LICENSE "Proprietary"
#include "common.h"

RING(events);

SEC("tc") int bad_license(struct __sk_buff *skb)
{
	bpf_printk("%d", skb->len); //! only for programs under the GPL
	return 0;
}

SEC("tc") int good_license(struct __sk_buff *skb)
{
	__u32 length = skb->len;
	return bpf_ringbuf_output(&events, &length, sizeof(length), 0);
}
