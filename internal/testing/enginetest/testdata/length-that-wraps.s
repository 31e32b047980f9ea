#! seed=9 length=8
# i+4 <= len holds when i is -4, and len-4 is huge when the input is short.
	r3 = r2
	r3 -= 4
	if r3 < 2 goto wrapped
	r0 = *(u32 *)(r1 + 2)
wrapped:
	r3 = r2
	r3 &= 1
	r3 *= -4
	r4 = r3
	r4 += 4
	if r4 > r2 goto done
	r1 += r3
	r0 = *(u32 *)(r1 + 0)
done:
	exit
