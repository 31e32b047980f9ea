#! seed=10 length=32 moves
# The input shrinks two calls down, between two loads of the same address.
	r6 = r1
	r7 = *(u8 *)(r6 + 20)
	r1 = code_addr(callback)
	r5 = 0
	call 8
	r0 = *(u8 *)(r6 + 9)
	*(u8 *)(r6 + 0) = r0
	r0 = *(u8 *)(r6 + 20)
	exit
callback:
	r1 = 10
	call 12
	exit
