/* Insertion sort of 48 numbers into a global array. */
#include "workload.h"

#define COUNT 48

u32 sorted[COUNT];

WORKLOAD(mem)
{
	for (int i = 0; i < COUNT; i++) {
		u32 value = load32(mem + 64 + 4 * i);
		int j = i;
		for (; j > 0 && sorted[j - 1] > value; j--)
			sorted[j] = sorted[j - 1];
		sorted[j] = value;
	}
	u64 hash = 0;
	for (int i = 0; i < COUNT; i++)
		hash = hash * 31 + sorted[i];
	return hash;
}
