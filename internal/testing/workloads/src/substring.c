/* Counts a word in text: an inner loop that nearly always leaves at once. */
#include "workload.h"

#define TEXT 640

static const char needle[] = "the river";

WORKLOAD(mem)
{
	u64 count = 0, last = 0;
	for (u64 at = 0; at + sizeof needle - 1 <= TEXT; at++) {
		u64 same = 0;
		while (same < sizeof needle - 1 && mem[at + same] == needle[same])
			same++;
		if (same == sizeof needle - 1)
			count++, last = at;
	}
	return count << 16 | last;
}
