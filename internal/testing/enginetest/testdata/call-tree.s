#! seed=1 length=0
# Calls can spend any budget without a backward jump.
	r1 = 14
	call tree
	exit
tree:
	r0 += 1
	if r1 == 0 goto leaf
	r6 = r1
	r1 -= 1
	call tree
	r1 = r6
	r1 -= 1
	call tree
leaf:
	exit
