#! seed=2 length=8
# One branch closes a counted loop or, when that ends, the endless one around it.
outer:
	r3 = 0
inner:
	*(u16 *)(r1 + 0) = r3
	if r2 == 1 goto skip
	*(u16 *)(r1 + 2) = r3
skip:
	r3 += 1
	if r3 < 900 goto inner
	goto outer
