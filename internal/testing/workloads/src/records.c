/* Fills event records from packets: copies of unaligned fields, which clang spells byte by byte. */
#include "workload.h"

#define RECORDS 32

struct record {
	u64 time;
	u8 name[16], source[6], destination[6];
	u32 number;
	u32 address[4];
};

struct record records[RECORDS];

WORKLOAD(mem)
{
	for (int i = 0; i < RECORDS; i++) {
		const u8 *packet = mem + 64 * i;
		struct record *r = &records[i];
		r->time = load64(packet);
		r->number = i;
		__builtin_memcpy(r->name, packet + 12, sizeof r->name);
		__builtin_memcpy(r->source, packet + 34, sizeof r->source);
		__builtin_memcpy(r->destination, packet + 28, sizeof r->destination);
		__builtin_memcpy(r->address, packet + 44, sizeof r->address);
	}
	asm volatile("" ::: "memory");
	u64 hash = 0;
	for (int i = 0; i < RECORDS; i++) {
		const struct record *r = &records[i];
		hash = rotl64(hash, 5) + r->time + r->name[i % 16] + r->source[3] + r->destination[5] + r->address[i % 4];
	}
	return hash;
}
