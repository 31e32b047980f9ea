//go:build linux || darwin || windows

#include "go_asm.h"
#include "textflag.h"

// Generated code returns straight to the caller. It may change any register
// but SP: it puts BP back itself, and Go restores its other fixed registers after any
// call to assembly. The few words that the code pushes fit in the room that NOSPLIT leaves.

// func enter(code uintptr, state *sandbox.State)
TEXT ·enter(SB), NOSPLIT|NOFRAME, $0-16
	MOVQ code+0(FP), AX
	MOVQ state+8(FP), R15
	MOVQ BP, const_keptOffset(R15)
	JMP  AX
