/* An interpreter for a small register machine: a switch in a loop, with registers on the stack. */
#include "workload.h"

enum { ADD, SUB, XOR, MUL, ROTATE, CONSTANT, LOAD, LEAST, SWAP, SHIFT, NOT, SKIP };

WORKLOAD(mem)
{
	u64 reg[8];
	for (int i = 0; i < 8; i++)
		reg[i] = load64(mem + 8 * i);
	for (u64 pc = 64; pc < 64 + 2 * 256; pc += 2) {
		u8 operand = mem[pc + 1];
		u64 *a = &reg[operand & 7], *b = &reg[operand >> 3 & 7];
		switch (mem[pc] & 15) {
		case ADD: *a += *b; break;
		case SUB: *a -= *b + 1; break;
		case XOR: *a ^= *b >> 7; break;
		case MUL: *a *= *b | 1; break;
		case ROTATE: *a = rotl64(*a, 13); break;
		case CONSTANT: *a += operand; break;
		case LOAD: *a ^= load32(mem + 1024 + (*b & 0x3fc)); break;
		case LEAST: *a += *a < *b ? *a : *b; break;
		case SWAP: { u64 old = *a; *a = *b; *b = old; break; }
		case SHIFT: *a += *a << (*b & 31); break;
		case NOT: *a = ~*a; break;
		case SKIP: if (*a & 1) pc += 2; break;
		}
	}
	u64 hash = 0;
	for (int i = 0; i < 8; i++)
		hash = hash * 31 + reg[i];
	return hash;
}
