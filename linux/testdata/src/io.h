// Each program calls a few helpers on the arguments in io, and leaves its findings there.
#include "common.h"

struct io {
	__u64 a, b, c;
	__u8 text[80];
	__s64 results[8];
	char out[256];
};

MAP(ios, ARRAY, __u32, struct io, 1, 0);

#define PROGRAM(name) PROGRAM_AT("tc", name, struct __sk_buff, skb)

#define PROGRAM_AT(section, name, type, context) \
	static __always_inline int name##_body(type *context, struct io *io); \
	SEC(section) int name(type *context) \
	{ \
		struct io *io = ONLY(ios); \
		return io ? name##_body(context, io) : -1; \
	} \
	static __always_inline int name##_body(type *context, struct io *io)

// A length that the verifier can see is from least to 80.
#define LENGTH(n, least) ({ \
	__u64 length = n; \
	asm volatile("if %0 > 80 goto +1; if %0 >= " #least " goto +1; %0 = " #least : "+r"(length)); \
	length; \
})
