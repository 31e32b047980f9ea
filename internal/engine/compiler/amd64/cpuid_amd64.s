#include "textflag.h"

// func askLZCNT() bool
TEXT ·askLZCNT(SB), NOSPLIT, $0-1
	MOVL  $0x80000001, AX // every 64-bit processor has this leaf
	CPUID
	BTL   $5, CX
	SETCS ret+0(FP)
	RET
