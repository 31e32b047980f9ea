/* Inserts numbers into a sorted linked list: loops that follow pointers from node to node. */
#include "workload.h"

#define NODES 64

struct node {
	struct node *next;
	u64 value;
};

struct node pool[NODES];

WORKLOAD(mem)
{
	struct node *head = 0;
	for (int i = 0; i < NODES; i++) {
		struct node *node = &pool[i], **link = &head;
		node->value = load32(mem + 64 + 4 * i);
		while (*link && (*link)->value < node->value)
			link = &(*link)->next;
		node->next = *link;
		*link = node;
	}
	u64 hash = 0;
	for (struct node *node = head; node; node = node->next)
		hash = hash * 3 + node->value;
	return hash;
}
