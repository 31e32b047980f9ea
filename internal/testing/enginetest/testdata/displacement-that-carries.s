#! seed=5 length=16
# The table is searched by the base alone. These bases lie just before a region, and
# at the end of the low 32 bits, where the displacement carries into the bits above.
	*(u64 *)(r10 - 8) = r1
	r1 = r10
	call 2
	r6 = *(u64 *)(r10 - 8)
	r6 += -32760
	*(u64 *)(r10 - 8) = r6
	r6 = 0xffffff00 ll
	*(u64 *)(r10 - 16) = r6
	call 2
	r6 = *(u64 *)(r10 - 8)
	r0 = *(u8 *)(r6 + 32767)
	r6 = *(u64 *)(r10 - 16)
	r0 = *(u8 *)(r6 + 256)
	exit
