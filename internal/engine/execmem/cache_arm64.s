//go:build linux || darwin

#include "textflag.h"

#define INNER_SHAREABLE $11
#define FULL_SYSTEM $15

// func cacheType() uint64
TEXT ·cacheType(SB), NOSPLIT, $0-8
	MRS  CTR_EL0, R0
	MOVD R0, ret+0(FP)
	RET

// func cleanData(start, end, line uintptr)
TEXT ·cleanData(SB), NOSPLIT, $0-24
	MOVD start+0(FP), R0
	MOVD end+8(FP), R1
	MOVD line+16(FP), R2

next:
	DC  CVAU, R0
	ADD R2, R0
	CMP R1, R0
	BLO next
	RET

// func invalidateInstructions(start, end, line uintptr)
TEXT ·invalidateInstructions(SB), NOSPLIT, $0-24
	MOVD start+0(FP), R0
	MOVD end+8(FP), R1
	MOVD line+16(FP), R2
	DSB  INNER_SHAREABLE

next:
	WORD $0xd50b7520 // ic ivau, x0, for which the assembler has no name
	ADD  R2, R0
	CMP  R1, R0
	BLO  next
	DSB  INNER_SHAREABLE
	ISB  FULL_SYSTEM
	RET
