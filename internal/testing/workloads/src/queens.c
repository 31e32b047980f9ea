/* Counts the ways to place queens on a small board: a recursive search. */
#include "workload.h"

/* Each set has a bit for each column of the row in hand. */
NOINLINE u64 place(u32 board, u32 columns, u32 left, u32 right)
{
	if (columns == board)
		return 1;
	u64 ways = 0;
	for (u32 safe = board & ~(columns | left | right); safe; safe &= safe - 1) {
		u32 queen = safe & -safe;
		ways += place(board, columns | queen, (left | queen) << 1, (right | queen) >> 1);
	}
	return ways;
}

WORKLOAD(mem)
{
	/* The input blocks some of the first row. */
	return place(0x7f, 0, mem[64] & 0x11, 0);
}
