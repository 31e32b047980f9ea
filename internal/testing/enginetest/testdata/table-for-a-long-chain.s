#! length=32
# The table stands for paths of very different lengths, and every turn takes one of the longest.
	r6 = 0
	r7 = 0
top:
	r3 = *(u8 *)(r1 + 0)
	r3 &= 1
	r3 += 39
	*(u8 *)(r1 + 1) = r3
	r3 = *(u8 *)(r1 + 1)
	r0 = 1
	if r3 == 0 goto out
	r0 = 2
	if r3 == 1 goto out
	r0 = 5
	if r3 == 2 goto out
	r0 = 10
	if r3 == 3 goto out
	r0 = 17
	if r3 == 4 goto out
	r0 = 26
	if r3 == 5 goto out
	r0 = 37
	if r3 == 6 goto out
	r0 = 50
	if r3 == 7 goto out
	r0 = 65
	if r3 == 8 goto out
	r0 = 82
	if r3 == 9 goto out
	r0 = 101
	if r3 == 10 goto out
	r0 = 122
	if r3 == 11 goto out
	r0 = 145
	if r3 == 12 goto out
	r0 = 170
	if r3 == 13 goto out
	r0 = 197
	if r3 == 14 goto out
	r0 = 226
	if r3 == 15 goto out
	r0 = 257
	if r3 == 16 goto out
	r0 = 290
	if r3 == 17 goto out
	r0 = 325
	if r3 == 18 goto out
	r0 = 362
	if r3 == 19 goto out
	r0 = 401
	if r3 == 20 goto out
	r0 = 442
	if r3 == 21 goto out
	r0 = 485
	if r3 == 22 goto out
	r0 = 530
	if r3 == 23 goto out
	r0 = 577
	if r3 == 24 goto out
	r0 = 626
	if r3 == 25 goto out
	r0 = 677
	if r3 == 26 goto out
	r0 = 730
	if r3 == 27 goto out
	r0 = 785
	if r3 == 28 goto out
	r0 = 842
	if r3 == 29 goto out
	r0 = 901
	if r3 == 30 goto out
	r0 = 962
	if r3 == 31 goto out
	r0 = 1025
	if r3 == 32 goto out
	r0 = 1090
	if r3 == 33 goto out
	r0 = 1157
	if r3 == 34 goto out
	r0 = 1226
	if r3 == 35 goto out
	r0 = 1297
	if r3 == 36 goto out
	r0 = 1370
	if r3 == 37 goto out
	r0 = 1445
	if r3 == 38 goto out
	r0 = 1522
	if r3 == 39 goto out
	r0 = 0
out:
	r7 += r0
	r6 += 1
	if r6 < 5000 goto top
	r0 = r7
	exit
