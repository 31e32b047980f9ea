#! seed=7 length=8
# An inlined callee gets a zeroed frame in each turn, and a jump to a function's first instruction does not.
top:
	r1 = *(u64 *)(r10 - 8)
	r1 += 1
	*(u64 *)(r10 - 8) = r1
	call callee
	r6 += r0
	r1 = *(u64 *)(r10 - 8)
	if r1 < 5 goto top
	r0 = r6
	exit
callee:
	r1 &= 1
	r1 <<= 3
	r1 += r10
	r0 = *(u64 *)(r1 - 16)
	r0 += 1
	*(u64 *)(r1 - 16) = r0
	exit
