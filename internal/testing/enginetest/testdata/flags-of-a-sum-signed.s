#! seed=4 length=16
# As flags-of-a-sum.s, with a second select that would read the sum's overflow.
	r3 = 0x7ffffffffffffff0 ll
	r4 = *(u8 *)(r1 + 0)
	r5 = *(u8 *)(r1 + 1)
	r6 = *(u8 *)(r1 + 2)
	r0 = *(u8 *)(r1 + 3)
	r7 = *(u8 *)(r1 + 4)
	r3 += r4
	r3 += r2
	if r3 == 0 goto +1
	r5 = r6
	if r3 s< 0 goto +1
	r0 = r7
	r0 <<= 8
	r0 += r5
	exit
