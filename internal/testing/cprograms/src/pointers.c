/* Pointers in data: into other sections, into their own, and past either end. */
#include "program.h"

struct node {
	const struct node *next;
	const char *name;
	u64 *counter;
};

u64 padding[3] = {1};
u64 counters[4] = {10, 20, 30, 40};
static u64 private_counters[2];
__attribute__((common)) u64 common_counters[2];

extern const struct node head;
static struct node tail = {&head, "tail", &private_counters[1]};
static const struct node third = {&tail, "third", &common_counters[1]};
struct node middle = {&third, "middle", &counters[2]};
const struct node head = {&middle, "head", counters};

u64 *end = counters + COUNT(counters);
u64 **indirect = &middle.counter;
char *before = (char *)padding - 8;
struct __attribute__((packed)) { u8 tag; u64 *pointer; } unaligned = {1, &counters[1]};

u64 run(const u8 *mem, u64 len)
{
	u64 hash = 0;
	const struct node *n = &head;
	for (u64 i = 0; i < hidden(9); i++, n = n->next)
		hash = mix(hash, n->name[1] + ++*n->counter);
	for (u64 *p = counters; p != end; p++)
		hash = mix(hash, *p);
	hash = mix(hash, **indirect + *unaligned.pointer);
	hash = mix(hash, *(u64 *)(before + 8));
	return mix(hash, private_counters[1] * 16 + common_counters[1]);
}
