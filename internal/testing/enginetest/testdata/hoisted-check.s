#! seed=3 length=32
# The load of input+31 is the same in each turn, but the loop may not reach it.
	r3 = 0
top:
	if r3 >= r2 goto done
	r4 = r1
	r4 += r3
	*(u8 *)(r4 + 0) = r3
	if r3 < 20 goto next
	r5 = *(u8 *)(r1 + 31)
	r0 += r5
next:
	r3 += 1
	goto top
done:
	exit
