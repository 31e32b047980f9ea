//go:build linux || darwin || windows

#include "textflag.h"

// Generated code returns straight to the caller. It may change any register but
// R18, R28 (g), R29 and RSP. It never writes to the stack, where Go keeps the caller's
// frame pointer just below RSP.

// func enter(code uintptr, state *sandbox.State)
TEXT ·enter(SB), NOSPLIT|NOFRAME, $0-16
	MOVD code+0(FP), R0
	MOVD state+8(FP), R26
	JMP  (R0)
