/* The 32 largest of 256 numbers, kept in a heap that a function reaches through a pointer. */
#include "workload.h"

#define SIZE 32

/* Returns where the value came to rest. */
NOINLINE u64 replace_least(u32 *heap, u32 value)
{
	u64 at = 0;
	for (u64 child = 1; child < SIZE; child = 2 * at + 1) {
		if (child + 1 < SIZE && heap[child + 1] < heap[child])
			child++;
		if (heap[child] >= value)
			break;
		heap[at] = heap[child];
		at = child;
	}
	heap[at] = value;
	return at;
}

WORKLOAD(mem)
{
	u32 heap[SIZE];
	u64 sum = 0;
	for (int i = 0; i < SIZE; i++)
		heap[i] = load16(mem + 64) + i;
	for (int i = 0; i < 256; i++) {
		u32 value = load32(mem + 64 + 4 * i);
		if (value > heap[0])
			sum += replace_least(heap, value);
	}
	for (int i = 0; i < SIZE; i++)
		sum += heap[i];
	return sum;
}
