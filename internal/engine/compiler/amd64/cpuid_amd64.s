#include "textflag.h"

// func cpuidECX(leaf uint32) uint32
TEXT ·cpuidECX(SB), NOSPLIT, $0-12
	MOVL leaf+0(FP), AX
	CPUID
	MOVL CX, ret+8(FP)
	RET
