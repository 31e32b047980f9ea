/* Decodes UTF-8 in several scripts: the first byte says how many follow. */
#include "workload.h"

#define LIMIT 640

INLINE int follows(u8 byte) { return (byte & 0xc0) == 0x80; }

WORKLOAD(mem)
{
	u64 sum = 0, errors = 0;
	for (u64 at = 0; at < LIMIT;) {
		const u8 *p = mem + at;
		u32 rune = p[0];
		if (rune < 0x80) {
			at += 1;
		} else if (rune >= 0xc2 && rune < 0xe0 && follows(p[1])) {
			rune = (rune & 31) << 6 | (p[1] & 63);
			at += 2;
		} else if ((rune & 0xf0) == 0xe0 && follows(p[1]) && follows(p[2])) {
			rune = (rune & 15) << 12 | (p[1] & 63) << 6 | (p[2] & 63);
			at += 3;
		} else if ((rune & 0xf8) == 0xf0 && follows(p[1]) && follows(p[2]) && follows(p[3])) {
			rune = (rune & 7) << 18 | (p[1] & 63) << 12 | (p[2] & 63) << 6 | (p[3] & 63);
			at += 4;
		} else {
			rune = 0xfffd;
			at += 1, errors++;
		}
		sum = sum * 3 + rune;
	}
	return sum + errors;
}
