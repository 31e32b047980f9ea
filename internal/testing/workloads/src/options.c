/* A walk over type-length-value options: each length says where the next one starts. */
#include "workload.h"

WORKLOAD(mem)
{
	u64 at = 64, sum = 0, unknown = 0;
	while (at < INPUT_SIZE - 512) {
		const u8 *option = mem + at;
		u64 length = 2 + (option[1] & 15);
		switch (option[0] & 7) {
		case 1: /* padding */
			length = 1;
			break;
		case 2:
			if (length >= 4)
				sum += option[2] << 8 | option[3];
			break;
		case 3:
			if (length >= 3)
				sum += 1u << (option[2] > 14 ? 14 : option[2]);
			break;
		case 5:
			if (length >= 10)
				sum ^= __builtin_bswap32(load32(option + 6)) - __builtin_bswap32(load32(option + 2));
			break;
		default:
			unknown++;
		}
		at += length;
	}
	return sum << 20 ^ unknown << 12 ^ at;
}
