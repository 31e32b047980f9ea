package interp

import (
	"unsafe"

	"github.com/bpfvm/bpfvm/isa"
)

// The inner loop does without Go's bounds checks.

// plus returns the instruction n places on. Validation has shown that no jump
// leaves the code, and that nothing runs off its end.
func (ins *instruction) plus(n int) *instruction {
	return (*instruction)(unsafe.Add(unsafe.Pointer(ins), n*int(unsafe.Sizeof(*ins))))
}

func (ins *instruction) indexIn(code []instruction) int {
	return int((uintptr(unsafe.Pointer(ins)) - uintptr(unsafe.Pointer(&code[0]))) / unsafe.Sizeof(*ins))
}

// registers is the machine's Registers.
type registers [16]uint64

// at returns &r[n]. Validation has shown that n is at most 10, unless it is zero.
func (r *registers) at(n isa.Register) *uint64 {
	return (*uint64)(unsafe.Add(unsafe.Pointer(r), uintptr(n)*8))
}

func (r *registers) set(ins *instruction, result uint64) { *r.dst(ins) = result & ins.mask }

func (r *registers) dst(ins *instruction) *uint64 { return r.at(ins.dst) }
func (r *registers) x(ins *instruction) uint64    { return *r.at(ins.x) }
func (r *registers) y(ins *instruction) uint64    { return *r.at(ins.y) + uint64(ins.imm) }

// bigEndianAt returns the number in the size bytes at p, which the machine has vouched for.
func bigEndianAt(p unsafe.Pointer, size int32) (n uint64) {
	for i := range size {
		n = n<<8 | uint64(*(*byte)(unsafe.Add(p, i)))
	}
	return n
}
