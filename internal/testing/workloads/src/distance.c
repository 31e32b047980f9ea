/* The edit distance of two strings: dynamic programming, with a minimum of three in each cell. */
#include "workload.h"

#define LENGTH 24

INLINE u32 min(u32 a, u32 b) { return a < b ? a : b; }

WORKLOAD(mem)
{
	const u8 *a = mem + 64, *b = mem + 128;
	u32 row[LENGTH + 1];
	for (int j = 0; j <= LENGTH; j++)
		row[j] = j;
	for (int i = 1; i <= LENGTH; i++) {
		u32 diagonal = row[0];
		row[0] = i;
		for (int j = 1; j <= LENGTH; j++) {
			u32 above = row[j], differ = (a[i - 1] & 3) != (b[j - 1] & 3);
			row[j] = min(min(above, row[j - 1]) + 1, diagonal + differ);
			diagonal = above;
		}
	}
	return row[LENGTH] << 8 | row[LENGTH / 2];
}
