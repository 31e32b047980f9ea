/* Protocol Buffers' variable-length integers, read through a cursor by a function that is not inlined. */
#include "workload.h"

#define LIMIT 768

struct cursor {
	const u8 *data;
	u64 at;
};

NOINLINE int read_varint(struct cursor *c, u64 *value)
{
	u64 result = 0;
	for (int shift = 0; shift < 64 && c->at < LIMIT; shift += 7) {
		u8 byte = c->data[c->at++];
		result |= (u64)(byte & 127) << shift;
		if (byte < 128) {
			*value = result;
			return 1;
		}
	}
	return 0;
}

WORKLOAD(mem)
{
	struct cursor c = {mem + 64, 0};
	u64 sum = 0, value;
	while (read_varint(&c, &value))
		sum = sum * 3 + (value >> 1 ^ -(value & 1));
	return sum + c.at;
}
