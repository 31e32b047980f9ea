#! length=120
# The pointer seems to come from a variable but leads to the input. The variable is too short for
# any of the shared checks, so they all have the same limit. Only the first of each kind fits in the input.
	r3 = var_addr(1)
	r4 = r1
	r4 -= r3
	*(u64 *)(r1 + 0) = r4
	r4 = *(u64 *)(r1 + 0)
	r3 += r4
	*(u64 *)(r10 - 9) = r3
	r3 = *(u64 *)(r10 - 9)
	r5 = *(u64 *)(r3 + 0)
	*(u64 *)(r3 + 100) = r5
	r0 = *(u64 *)(r3 + 0)
	r6 = *(u64 *)(r3 + 100)
	*(u8 *)(r1 + 0) = 1
	r5 = *(u64 *)(r3 + 0)
	r7 = *(u64 *)(r3 + 110)
	*(u8 *)(r1 + 1) = 1
	r8 = *(u64 *)(r3 + 0)
	*(u64 *)(r3 + 120) = r8
	r0 += r5
	r0 += r6
	r0 += r7
	exit
