#! seed=8 length=8 entries
# Only the outermost call of a program has the input in r1 and r2, and zeros elsewhere.
main:
	r0 += r6
	r3 = *(u8 *)(r1 + 0)
	r0 += r3
	if r7 == 3 goto done
	r7 += 1
	r6 += r2
	r1 += 3
	r2 = 1000
	call main
	r0 += r7
done:
	exit
