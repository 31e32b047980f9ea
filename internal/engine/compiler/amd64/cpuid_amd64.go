package amd64

import (
	"sync"

	"golang.org/x/sys/cpu"
)

// HasZeroCounts reports whether this processor has LZCNT and TZCNT. One that lacks them
// does not refuse them, but takes them for BSR and BSF.
var HasZeroCounts = sync.OnceValue(func() bool { return cpu.X86.HasBMI1 && askLZCNT() })

// askLZCNT asks the processor, because the cpu package does not.
func askLZCNT() bool
