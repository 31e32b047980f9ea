/* What the programs share. NATIVE is defined where their expected results are computed. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

#define NOINLINE __attribute__((noinline))
#define SECTION(name) __attribute__((section(name)))
#define COUNT(array) (sizeof(array) / sizeof(*(array)))

static inline u64 mix(u64 hash, u64 value) { return (hash ^ value) * 0x100000001b3 + (hash >> 31); }

/* Returns x, but the compiler cannot know that, so the work is left for run time. */
static inline u64 hidden(u64 x)
{
	volatile u64 copy = x;
	return copy;
}
