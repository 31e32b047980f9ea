#! seed=4 length=16
# The pointer seems to come from the input but leads to a dynamic region. Where it led before
# the dynamic region ended must not be remembered.
	r6 = r1
	r1 = 0
	r2 = 0
	call 5
	r7 = r0
	r0 ^= 1
	r0 ^= r6
	r0 &= -2
	r8 = r6
	r8 += r0
	r9 = *(u8 *)(r8 + 0)
	r1 = r7
	call 6
	r0 = *(u8 *)(r8 + 0)
	exit
