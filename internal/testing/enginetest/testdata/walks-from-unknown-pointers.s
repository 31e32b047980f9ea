#! seed=1 length=64
# Loops whose region is looked up before they start. The input's length picks
# where the pointer starts: in a dynamic region, just outside one, in the input, or nowhere.
	r7 = r2
	r8 = r1
	r1 = 0
	r2 = 0
	call 5
	r6 = r0
	r3 = r7
	r3 %= 7
	if r3 == 1 goto below
	if r3 == 2 goto input
	if r3 == 3 goto far
	if r3 == 4 goto null
	goto start
below:
	r6 += -8
	goto start
input:
	r6 = r8
	goto start
far:
	r4 = 0x7ffffffff0 ll
	r6 += r4
	goto start
null:
	r6 = 0
start:
	r0 = 0
	r9 = r7
	r9 &= 15
	r4 = 2
indexed:
	r5 = r4
	r5 <<= 2
	r5 += r6
	r3 = *(u32 *)(r5 + 0)
	r0 += r3
	*(u8 *)(r5 + 1) = r0
	r4 += 1
	if r4 > 40 goto walk
	if r4 < r9 goto indexed
walk:
	r3 = *(u16 *)(r6 + 8)
	r0 ^= r3
	*(u16 *)(r6 + 8) = r0
	r6 += 3
	r7 -= 5
	if r7 s> 0 goto walk
	exit
