/* Counts keys in a global table with open addressing. */
#include "workload.h"

#define SLOTS 256
#define PROBES 8

struct entry {
	u32 key, count;
};

struct entry table[SLOTS];

NOINLINE struct entry *find(u32 key)
{
	u32 home = key * 2654435761u >> 24;
	for (u32 probe = 0; probe < PROBES; probe++) {
		struct entry *e = &table[(home + probe) % SLOTS];
		if (e->count == 0 || e->key == key)
			return e;
	}
	return 0;
}

WORKLOAD(mem)
{
	for (int i = 0; i < SLOTS; i++)
		table[i].count = 0;
	u64 score = 0;
	for (int i = 0; i < 256; i++) {
		u32 key = load16(mem + 64 + 2 * i) & 0x3c3c;
		struct entry *e = find(key);
		if (!e)
			continue;
		e->key = key;
		score = score * 3 + ++e->count;
	}
	return score;
}
