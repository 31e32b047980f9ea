/* Operations for which a compiler calls a support routine or has an encoding of its own. */
#include "program.h"

/* Before -mcpu=v4, clang refuses signed division. */
#if defined(__clang__) && defined(__bpf__) && !defined(__BPF_FEATURE_SDIV_SMOD)
static u64 magnitude(s64 x) { return x < 0 ? -x : x; }
#define DIVIDE(a, b) (((a) < 0) != ((b) < 0) ? -(magnitude(a) / magnitude(b)) : magnitude(a) / magnitude(b))
#define MODULO(a, b) ((a) - DIVIDE(a, b) * (b))
#else
#define DIVIDE(a, b) ((a) / (b))
#define MODULO(a, b) ((a) % (b))
#endif

s64 values[] = {7, -7, 1000003, -2, 0x123456789abcdef, -0x7edcba9876543211};

u64 run(const u8 *mem, u64 len)
{
	u64 hash = 0;
	for (u64 i = 0; i < COUNT(values); i++) {
		s64 a = values[i];
		int narrow_a = a;
		hash = mix(hash, __builtin_bswap64(a) + __builtin_bswap32(a) + __builtin_bswap16(a));
		hash = mix(hash, -a + (signed char)a + (short)a + (a >> 5) + (narrow_a >> 3));
		for (u64 j = 0; j < COUNT(values); j++) {
			s64 b = values[j];
			int narrow_b = b;
			hash = mix(mix(hash, DIVIDE(a, b)), MODULO(a, b));
			hash = mix(mix(hash, DIVIDE(narrow_a, narrow_b)), MODULO(narrow_a, narrow_b));
			hash = mix(hash, (u64)a / b + (u32)a % (u32)b + (a < b) + (narrow_a >= narrow_b));
		}
	}
	return hash;
}
