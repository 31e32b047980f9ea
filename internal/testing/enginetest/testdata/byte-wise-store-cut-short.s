#! seed=4 length=8
# On a short input the first bytes are stored, though one wide store would fault at once.
	r3 = 0x01020304
	r4 = r3
	r4 >>= 24
	*(u8 *)(r1 + 4) = r4
	r4 = r3
	r4 >>= 16
	*(u8 *)(r1 + 5) = r4
	r4 = r3
	r4 >>= 8
	*(u8 *)(r1 + 6) = r4
	*(u8 *)(r1 + 7) = r3
	exit
