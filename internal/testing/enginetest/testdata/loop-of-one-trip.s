#! seed=2 length=8
# The inner loop never goes round. Its count of trips must not pass to the outer one.
top:
	r3 = 0
once:
	*(u8 *)(r1 + 0) = r4
	r3 += 1
	if r3 < 1 goto once
	r4 += 1
	if r4 != 0 goto top
	exit
