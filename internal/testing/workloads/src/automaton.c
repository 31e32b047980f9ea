/* Finds IPv4 addresses in a log with a table-driven automaton. */
#include "workload.h"

enum { OTHER, DIGIT, DOT, CLASSES = 4 };
enum { START, A, DOT1, B, DOT2, C, DOT3, D, STATES };

static const u8 class_of[256] = {['0' ... '9'] = DIGIT, ['.'] = DOT};

static const u8 next[STATES][CLASSES] = {
	[START] = {START, A, START}, [A] = {START, A, DOT1},
	[DOT1] = {START, B, START},  [B] = {START, B, DOT2},
	[DOT2] = {START, C, START},  [C] = {START, C, DOT3},
	[DOT3] = {START, D, START},  [D] = {START, D, START},
};

WORKLOAD(mem)
{
	u64 found = 0;
	u32 state = START;
	for (u64 i = 0; i < 640; i++) {
		u32 after = next[state % STATES][class_of[mem[i]] % CLASSES];
		if (state == D && after != D)
			found = found * 1021 + i;
		state = after;
	}
	return found;
}
