// Look-ups of tracked connections.
#include "io.h"

struct nf_conn { unsigned long status; } __attribute__((preserve_access_index));
struct bpf_ct_opts { __s32 netns_id, error; __u8 l4proto, dir; __u16 zone; __u8 zone_dir, reserved[3]; };
extern struct nf_conn *bpf_skb_ct_lookup(struct __sk_buff *, struct bpf_sock_tuple *, __u32, struct bpf_ct_opts *, __u32) __ksym;
extern void bpf_ct_release(struct nf_conn *) __ksym;

static __always_inline long find(struct __sk_buff *skb, struct io *io, __u32 tuple_size, __u32 size)
{
	struct bpf_ct_opts options = {io->a, 0, io->b, 7, io->c & 1, 0, {0, io->c & 2}};
	struct nf_conn *ct = bpf_skb_ct_lookup(skb, (void *)io->text, tuple_size, &options, size);
	if (!ct)
		return options.error;
	long found = 100 * options.dir + ct->status;
	bpf_ct_release(ct);
	return found;
}

// The tuple is the text, a the namespace, and b the protocol. The bits of c set a zone and a reserved byte.
PROGRAM(look_up)
{
	io->results[0] = find(skb, io, 12, 12);
	io->results[1] = find(skb, io, 12, 16);
	io->results[2] = find(skb, io, 36, 16);
	io->results[3] = find(skb, io, 13, 16);
	io->results[4] = find(skb, io, 12, 8);
	return 0;
}
