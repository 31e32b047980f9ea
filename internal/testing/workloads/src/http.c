/* HTTP headers: nested loops whose lengths depend on the data. */
#include "workload.h"

#define LIMIT 512

INLINE u8 lower(u8 c) { return c >= 'A' && c <= 'Z' ? c + 32 : c; }

INLINE int named(const u8 *line, const char *name, int length)
{
	for (int i = 0; i < length; i++)
		if (lower(line[i]) != name[i])
			return 0;
	return 1;
}

WORKLOAD(mem)
{
	u64 at = 0, lines = 0, length = 0, host = 0;
	while (at < LIMIT && mem[at] != '\n') {
		if (named(mem + at, "content-length: ", 16)) {
			for (at += 16; at < LIMIT && mem[at] >= '0' && mem[at] <= '9'; at++)
				length = length * 10 + mem[at] - '0';
		} else if (named(mem + at, "host: ", 6)) {
			for (at += 6; at < LIMIT && mem[at] > ' '; at++)
				host = host * 33 + lower(mem[at]);
		}
		while (at < LIMIT && mem[at] != '\n')
			at++;
		at++, lines++;
	}
	return host << 24 ^ length << 8 ^ lines;
}
