#! seed=4 length=24
# The two blocks of this cycle do not dominate each other, so the edge back into
# "second" can be walked before the one forward. Both must count towards r3's range.
	r3 = 2
	if r2 & 1 goto second
first:
	r3 += 9
	if r3 > 40 goto done
second:
	r4 = r1
	r4 += r3
	r0 = *(u8 *)(r4 + 0)
	goto first
done:
	exit
