package link

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/isa"
)

// SignExtend extends the low bits of x to 64.
func SignExtend(x uint64, from isa.Width) uint64 {
	return uint64(int64(x) << (64 - from) >> (64 - from))
}

// Swap reverses the low bytes of x, and clears the rest.
func Swap(x uint64, width isa.Width) uint64 { return bits.ReverseBytes64(x) >> (64 - width) }
