/* Base64: look-ups in .rodata, and stores to a global buffer. */
#include "workload.h"

#define BYTES 768

static const char alphabet[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

u8 encoded[BYTES / 3 * 4] __attribute__((aligned(8)));

WORKLOAD(mem)
{
	u8 *out = encoded;
	for (int i = 0; i < BYTES; i += 3) {
		u32 group = mem[i] << 16 | mem[i + 1] << 8 | mem[i + 2];
		*out++ = alphabet[group >> 18];
		*out++ = alphabet[group >> 12 & 63];
		*out++ = alphabet[group >> 6 & 63];
		*out++ = alphabet[group & 63];
	}
	u64 hash = 0;
	for (u64 i = 0; i < sizeof encoded; i += 8)
		hash = rotl64(hash, 5) ^ load64(encoded + i);
	return hash;
}
