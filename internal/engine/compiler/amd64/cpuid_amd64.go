package amd64

import (
	"sync"

	"golang.org/x/sys/cpu"
)

// Host returns the Backend that uses every extension that this processor has.
var Host = sync.OnceValue(func() Backend {
	// The cpu package does not know MOVBE or LZCNT. Every 64-bit processor has both leaves.
	movbe, lzcnt := cpuidECX(1)>>22&1 != 0, cpuidECX(0x80000001)>>5&1 != 0
	// A processor that lacks LZCNT and TZCNT does not refuse them, but takes them for BSR and BSF.
	return Backend{BMI2: cpu.X86.HasBMI2, MOVBE: movbe, POPCNT: cpu.X86.HasPOPCNT, AVX: cpu.X86.HasAVX, ZeroCounts: cpu.X86.HasBMI1 && lzcnt}
})

// cpuidECX returns what CPUID leaves in ECX for a leaf.
func cpuidECX(leaf uint32) uint32
