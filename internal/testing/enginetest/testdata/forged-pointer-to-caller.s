#! seed=5 length=8
# The callee is given no pointer, and reaches its caller's slot from its own r10.
	r6 = r10
	*(u64 *)(r10 - 8) = 1
	call callee
	r0 = *(u64 *)(r10 - 8)
	exit
callee:
	r1 = r10
	r2 = 0x10000000000 ll
	r1 -= r2
	*(u64 *)(r1 - 8) = 2
	exit
