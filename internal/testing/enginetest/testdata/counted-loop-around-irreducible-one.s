#! seed=2 length=8
# The outer loop has known trips, but the cycle in it has two ways in and no bound.
top:
	r4 = r3
	if r2 & 1 goto b
a:
	r4 += 1
	*(u16 *)(r1 + 0) = r4
b:
	r4 += 2
	if r4 < 9000 goto a
	r3 += 1
	if r3 < 25 goto top
	exit
