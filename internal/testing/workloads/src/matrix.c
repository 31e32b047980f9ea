/* The product of two 12 by 12 matrices of signed 16-bit numbers: three nested loops. */
#include "workload.h"

#define N 12

WORKLOAD(mem)
{
	const short (*a)[N] = (const void *)(mem + 64), (*b)[N] = (const void *)(mem + 1024);
	u64 hash = 0;
	for (int i = 0; i < N; i++) {
		for (int j = 0; j < N; j++) {
			long long cell = 0;
			for (int k = 0; k < N; k++)
				cell += a[i][k] * b[k][j];
			hash = hash * 9 + (cell >> 4);
		}
	}
	return hash;
}
