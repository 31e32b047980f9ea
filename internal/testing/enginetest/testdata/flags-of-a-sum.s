#! seed=1 length=32
# The sum's own flags tell it from zero, but its carry and overflow are not those
# of a comparison, so the second test of r3 needs flags of its own.
	r3 = r2
	r3 |= -64
	r4 = r2
	r4 += 100
	r5 = *(u64 *)(r1 + 0)
	r0 = *(u64 *)(r1 + 8)
	r3 += r4
	if r3 == 0 goto chosen
	r0 = r5
chosen:
	if r3 > 0 goto done
	*(u8 *)(r1 + 0) = 1
done:
	exit
