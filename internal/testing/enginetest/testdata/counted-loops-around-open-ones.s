#! seed=2 length=8
# Each counted loop is short enough to be paid for when it ends, but in its last turn
# it enters a loop that holds the next. All that they owe must not pile up unchecked.
	r3 = 0
counted0:
	r3 += 1
	*(u16 *)(r1 + 0) = r3
	r0 = r3
open0:
	if r0 != 5000 goto latch0
	r4 = 0
counted1:
	r4 += 1
	*(u16 *)(r1 + 0) = r4
	r0 = r4
open1:
	if r0 != 5000 goto latch1
	r5 = 0
counted2:
	r5 += 1
	*(u16 *)(r1 + 0) = r5
	r0 = r5
open2:
	if r0 != 5000 goto latch2
	r6 = 0
counted3:
	r6 += 1
	*(u16 *)(r1 + 0) = r6
	r0 = r6
open3:
	if r0 != 5000 goto latch3
	r7 = 0
counted4:
	r7 += 1
	*(u16 *)(r1 + 0) = r7
	r0 = r7
open4:
	if r0 != 5000 goto latch4
	r8 = 0
counted5:
	r8 += 1
	*(u16 *)(r1 + 0) = r8
	if r8 < 5000 goto counted5
	r0 = *(u8 *)(r1 + 100)
	r0 = *(u8 *)(r1 + 1)
	goto open4
latch4:
	if r7 < 5000 goto counted4
	r0 = *(u8 *)(r1 + 1)
	goto open3
latch3:
	if r6 < 5000 goto counted3
	r0 = *(u8 *)(r1 + 1)
	goto open2
latch2:
	if r5 < 5000 goto counted2
	r0 = *(u8 *)(r1 + 1)
	goto open1
latch1:
	if r4 < 5000 goto counted1
	r0 = *(u8 *)(r1 + 1)
	goto open0
latch0:
	if r3 < 5000 goto counted0
	exit
