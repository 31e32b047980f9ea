#! seed=4 length=16
# What a look-up lends is known to lie above the frames, but arithmetic can lead from
# there to a slot that is kept in a register.
	*(u64 *)(r10 - 64) = 7
	r1 = map_by_idx(5)
	r2 = r10
	r2 += -4
	call 1
	if r0 == 0 goto done
	r3 = r10
	r3 ^= r0
	r0 ^= r3
	*(u8 *)(r0 - 64) = 9
	r0 = *(u64 *)(r10 - 64)
done:
	exit
