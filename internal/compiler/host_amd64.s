//go:build linux || darwin || windows

#include "textflag.h"

// Generated code may change any register but SP. Having a frame makes the
// assembler save BP, and Go restores its other fixed registers after any call to
// assembly. The few words that the code pushes fit in the room that NOSPLIT leaves.

// func enter(code uintptr, state *sandbox.State) (site uint32)
TEXT ·enter(SB), NOSPLIT, $8-20
	MOVQ code+0(FP), AX
	MOVQ state+8(FP), R15
	CALL AX
	MOVL AX, site+16(FP)
	RET

// func askMOVBE() bool
TEXT ·askMOVBE(SB), NOSPLIT, $0-1
	MOVL  $1, AX
	CPUID
	BTL   $22, CX
	SETCS ret+0(FP)
	RET
