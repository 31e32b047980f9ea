#! seed=6 length=8
# A frame whose address is never taken is not in the address space, even after one at the same depth was.
	call exposed
	r1 = r0
	call hidden
	exit
exposed:
	r0 = r10
	*(u64 *)(r0 - 8) = 7
	exit
hidden:
	*(u64 *)(r10 - 8) = 1
	r0 = *(u64 *)(r1 - 8)
	exit
