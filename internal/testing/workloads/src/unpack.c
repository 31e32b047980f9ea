/* LZ77-style decompression into a global buffer: copies whose lengths and distances come from the data. */
#include "workload.h"

#define WINDOW 1024

u8 window[WINDOW] __attribute__((aligned(8)));

WORKLOAD(mem)
{
	for (u64 i = 0; i < WINDOW; i += 8)
		*(u64 *)(window + i) = load64(mem + 1024 + i);
	u64 out = load64(mem + 56);
	for (u64 at = 64; at < 64 + 96 * 8; at += 8) {
		const u8 *token = mem + at;
		if (token[0] & 128) {
			u64 length = 3 + (token[0] & 7), from = out - 1 - token[1];
			for (u64 i = 0; i < length; i++)
				window[out++ % WINDOW] = window[from++ % WINDOW];
		} else {
			for (u64 i = 0; i < (token[0] & 7); i++)
				window[out++ % WINDOW] = token[1 + i];
		}
	}
	u64 hash = out;
	for (u64 i = 0; i < WINDOW; i += 8)
		hash = rotl64(hash, 7) + load64(window + i);
	return hash;
}
