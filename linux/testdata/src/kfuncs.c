// Dynptrs, strings, formats and exceptions.
#include "io.h"

typedef struct bpf_dynptr dynptr;

extern int bpf_dynptr_from_skb(struct __sk_buff *, __u64, dynptr *) __ksym;
extern int bpf_dynptr_from_xdp(struct xdp_md *, __u64, dynptr *) __ksym;
extern void *bpf_dynptr_slice(const dynptr *, __u32, void *, __u32) __ksym;
extern int bpf_dynptr_adjust(const dynptr *, __u32, __u32) __ksym;
extern _Bool bpf_dynptr_is_null(const dynptr *) __ksym;
extern _Bool bpf_dynptr_is_rdonly(const dynptr *) __ksym;
extern __u32 bpf_dynptr_size(const dynptr *) __ksym;
extern int bpf_dynptr_clone(const dynptr *, dynptr *) __ksym;
extern int bpf_dynptr_copy(dynptr *, __u32, dynptr *, __u32, __u32) __ksym;
extern int bpf_dynptr_memset(dynptr *, __u32, __u32, __u8) __ksym;
extern int bpf_probe_read_kernel_dynptr(dynptr *, __u32, __u32, const void *) __ksym;
extern int bpf_probe_read_kernel_str_dynptr(dynptr *, __u32, __u32, const void *) __ksym;
extern int bpf_probe_read_user_dynptr(dynptr *, __u32, __u32, const void *) __ksym;
extern int bpf_xdp_pull_data(struct xdp_md *, __u32) __ksym;
extern void bpf_throw(__u64) __ksym;

// use tries all that can be done with any dynptr, at the offset a.
static __always_inline void use(dynptr *p, struct io *io)
{
	__u32 *slice = bpf_dynptr_slice(p, io->a, 0, 4);
	io->results[0] = slice ? *slice : -1;
	io->results[1] = bpf_dynptr_size(p) + ((__u64)bpf_dynptr_is_null(p) << 32) + ((__u64)bpf_dynptr_is_rdonly(p) << 33);
	__builtin_memset(io->out, '.', 8);
	io->results[2] = bpf_dynptr_read(io->out, LENGTH(io->b, 0), p, io->a, io->c & 4);
	io->results[3] = bpf_dynptr_write(p, io->a, "written", 7, io->c);
	io->results[4] = bpf_dynptr_memset(p, io->a + 1, io->b, 'm');
}

PROGRAM(in_memory)
{
	dynptr p, clone;
	io->results[5] = bpf_dynptr_from_mem(io->text, 80, io->c & 8, &p);
	io->results[6] = bpf_dynptr_clone(&p, &clone);
	io->results[7] = bpf_dynptr_adjust(&clone, io->b, io->a);
	bpf_dynptr_read(io->out + 100, 4, &clone, 0, 0);
	__u8 *byte = bpf_dynptr_data(&p, io->a, 1);
	if (byte)
		*byte ^= 0x20;
	use(&p, io);
	return bpf_dynptr_size(&clone);
}

PROGRAM(in_skb)
{
	dynptr p, other;
	io->results[5] = bpf_dynptr_from_skb(skb, io->c & 8, &p);
	if (io->c & 16)
		bpf_skb_change_tail(skb, 40, 0);
	io->c &= 7;
	use(&p, io);
	bpf_dynptr_from_mem(io->text, 80, 0, &other);
	if (skb->len > 40)
		io->results[6] = bpf_dynptr_copy(&other, 70, &p, io->a, io->b);
	return 0;
}

PROGRAM_AT("socket", in_filter, struct __sk_buff, skb)
{
	dynptr p;
	bpf_dynptr_from_skb(skb, 0, &p);
	use(&p, io);
	return 0;
}

PROGRAM_AT("xdp", in_xdp, struct xdp_md, ctx)
{
	dynptr p;
	io->results[5] = bpf_dynptr_from_xdp(ctx, io->c & 8, &p);
	use(&p, io);
	io->results[6] = bpf_xdp_pull_data(ctx, io->a);
	return 2;
}

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4096);
} ring SEC(".maps");

PROGRAM(in_ring)
{
	dynptr p;
	io->results[5] = bpf_ringbuf_reserve_dynptr(&ring, io->b, io->c & 8, &p);
	bpf_dynptr_memset(&p, 0, io->b, 'r');
	use(&p, io);
	if (io->c & 1)
		bpf_ringbuf_discard_dynptr(&p, 0);
	else
		bpf_ringbuf_submit_dynptr(&p, 0);
	return 0;
}

PROGRAM(probe_into)
{
	dynptr p;
	bpf_dynptr_from_mem(io->out, 40, 0, &p);
	io->results[0] = bpf_probe_read_kernel_dynptr(&p, io->a, io->b, io->text);
	io->results[1] = bpf_probe_read_kernel_str_dynptr(&p, io->a + 16, io->b, io->text);
	io->results[2] = bpf_probe_read_user_dynptr(&p, io->a, io->b, io->text);
	io->results[3] = bpf_probe_read_kernel_dynptr(&p, io->a, io->b, 0);
	return 0;
}

struct {
	__uint(type, BPF_MAP_TYPE_USER_RINGBUF);
	__uint(max_entries, 4096);
} samples SEC(".maps");

static long take(dynptr *sample, struct io **context)
{
	struct io *io = *context;
	__u64 at = io->results[0]++ & 7;
	bpf_dynptr_read(io->out + 4 * at, 4, sample, 0, 0);
	return io->results[0] == io->a;
}

PROGRAM(drain) { return bpf_user_ringbuf_drain(&samples, take, &io, io->b); }

extern int bpf_strlen(const char *) __ksym;
extern int bpf_strnlen(const char *, __u64) __ksym;
extern int bpf_strchr(const char *, char) __ksym;
extern int bpf_strnchr(const char *, __u64, char) __ksym;
extern int bpf_strchrnul(const char *, char) __ksym;
extern int bpf_strrchr(const char *, int) __ksym;
extern int bpf_strcmp(const char *, const char *) __ksym;
extern int bpf_strcasecmp(const char *, const char *) __ksym;
extern int bpf_strspn(const char *, const char *) __ksym;
extern int bpf_strcspn(const char *, const char *) __ksym;
extern int bpf_strstr(const char *, const char *) __ksym;
extern int bpf_strnstr(const char *, const char *, __u64) __ksym;

// c, unless it is 1, is an address to use in place of the text.
PROGRAM(search)
{
	const char *text = io->c == 1 ? (char *)io->text : (char *)io->c;
	io->results[0] = bpf_strlen(text);
	io->results[1] = bpf_strnlen(text, io->a);
	io->results[2] = bpf_strchr(text, io->b);
	io->results[3] = bpf_strnchr(text, io->a, io->b);
	io->results[4] = bpf_strchrnul(text, io->b);
	io->results[5] = bpf_strrchr(text, io->b);
	return 0;
}

// The second string is 40 bytes into the text.
PROGRAM(compare)
{
	const char *a = (char *)io->text, *b = a + 40;
	io->results[0] = bpf_strcmp(a, b);
	io->results[1] = bpf_strcasecmp(a, b);
	io->results[2] = bpf_strspn(a, b);
	io->results[3] = bpf_strcspn(a, b);
	io->results[4] = bpf_strstr(a, b);
	io->results[5] = bpf_strnstr(a, b, io->a);
	return 0;
}

struct task_struct { int pid; };
extern int bpf_copy_from_user_task_str(void *, __u32, const void *, struct task_struct *, __u64) __ksym;

// Nothing is mapped at a, so these copy nothing. b has the flags.
PROGRAM_AT("syscall", copy_nothing, void, ids)
{
	struct task_struct *task = bpf_get_current_task_btf();
	__builtin_memset(io->out, '.', 16);
	io->results[0] = bpf_copy_from_user(io->out, 0, (void *)io->a);
	io->results[1] = bpf_copy_from_user_task_str(io->out, 1, (void *)io->a, task, io->b);
	io->results[2] = bpf_copy_from_user_task_str(io->out + 8, 4, (void *)io->a, task, io->b);
	return 0;
}

char big[401] = {[0 ... 399] = 'a'};
__u8 ip[16] = {0x20, 1, 0x0d, 0xb8, [15] = 1};

PROGRAM(formats)
{
	char *fits = big + 400 - LENGTH(io->a, 0), *more = big + 370;
	switch (io->b) {
	case 0: return BPF_SNPRINTF(io->out, 256, "%pI6c|%pI4h|%pi6|%pi4x|%pxy", ip, ip, ip, ip, 10);
	case 1: return BPF_SNPRINTF(io->out, 256, "%d µs", 5);
	case 2: return BPF_SNPRINTF(io->out, 256, "%s%s%s", big, more, fits);
	case 3: return BPF_SNPRINTF(io->out, 256, "%s%s%s%d", big, more, fits, 1);
	case 4: return BPF_SNPRINTF(io->out, 256, "%s%s%s%c%lld", big, more, fits, 'c', 1);
	case 5: return BPF_SNPRINTF(io->out, 256, "%s%s%s%s", big, more, fits, "x");
	case 6: return BPF_SNPRINTF(io->out, 256, "%-05d|%+u|% d|%05s|%3c|%08px|%20pI4|%9pks|", -4, 4, 4, "a", 'x', 5, ip, "k");
	case 7: return BPF_SNPRINTF(io->out, 256, "%s|%pks|%pus|%px|%pS|%ps|%pB|%pI4|%9pS|", 0, 0, "k", 0, 0, 16, 0, 0, 1);
	}
	return 0;
}

static __noinline int thrower(struct io *io)
{
	if (io->a)
		bpf_throw(io->a);
	return 3;
}

PROGRAM(throw)
{
	io->results[0] = 1;
	io->results[1] = thrower(io);
	return 7;
}

// The text is a value of the kernel's type a.
PROGRAM(typed)
{
	struct btf_ptr value = {io->c ? 0 : io->text, io->a};
	return bpf_snprintf_btf(io->out, sizeof io->out, &value, sizeof value, io->b);
}
