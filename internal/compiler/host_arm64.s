//go:build linux || darwin || windows

#include "textflag.h"

// Generated code may change any register but R18, R28 (g), R29 and RSP. It never
// writes to the stack, where Go keeps the caller's frame pointer just below RSP.
// Making a call has the assembler save the link register.

// func enter(code uintptr, state *sandbox.State) (site uint32)
TEXT ·enter(SB), NOSPLIT, $0-20
	MOVD code+0(FP), R0
	MOVD state+8(FP), R26
	CALL (R0)
	MOVW R0, site+16(FP)
	RET
