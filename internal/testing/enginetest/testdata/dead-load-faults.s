#! seed=2 length=32
# A load whose value is never used still faults, after the store before it and not after the next.
	*(u8 *)(r1 + 0) = 1
	r3 = *(u64 *)(r1 + 24)
	*(u8 *)(r1 + 0) = 2
	r3 = *(u8 *)(r1 + 32)
	r3 *= 0
	*(u8 *)(r1 + 0) = 3
	r0 = r3
	exit
