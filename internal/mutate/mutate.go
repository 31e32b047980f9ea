// Package mutate makes the small changes with which tests probe the verifier's soundness.
package mutate

import (
	"math/rand/v2"

	"github.com/bpfvm/bpfvm/isa"
)

// Instruction changes one operand of ins a little, or one bit of its opcode.
func Instruction(random *rand.Rand, ins *isa.Instruction) {
	for original := *ins; *ins == original; {
		switch change := random.IntN(5) - 2; random.IntN(5) {
		case 0:
			ins.Imm += int32(change)
		case 1:
			ins.Offset += int16(change)
		case 2:
			ins.Dst = isa.Register(random.IntN(10))
		case 3:
			ins.Src = isa.Register(random.IntN(11))
		case 4:
			ins.Opcode ^= 1 << random.IntN(8)
		}
	}
}
