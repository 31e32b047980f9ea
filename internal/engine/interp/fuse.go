package interp

import "math"

// fuse makes first do the work of next as well, if one instruction can.
func fuse(first *instruction, next instruction) bool {
	if fused, ok := asRotate(*first, next); ok {
		*first = fused
		return true
	}
	dst, wide := first.dst, first.mask == math.MaxUint64
	if next.dst != dst || first.op == slow {
		return false
	}
	switch isSum := first.op == add && wide; {
	case next.op == add && next.x == dst && next.y == zero && next.imm == 0 && first.op.masksFreely():
		// r1 = ...; r1 &= 63
		first.mask &= next.mask
		return true
	case first.op == add && first.x == zero && first.imm == 0 && next.op.readsX() && next.x == dst && next.reads()&^first.mask == 0:
		// r1 = r2; r1 ^= r3
		if next.x = first.y; next.y == dst {
			next.y = first.y
		}
	case isSum && next.op == add && next.x == dst && next.y == zero && fits(first.imm, next.imm):
		// r1 += r2; r1 += 8
		next.x, next.y, next.imm = first.x, first.y, first.imm+next.imm
	case isSum && next.op.isLoad() && next.y == dst && next.x == zero && fits(first.imm, next.imm):
		// r1 += r2; r1 = *(u8 *)(r1 + 8)
		next.x, next.y, next.imm = first.x, first.y, first.imm+next.imm
	case first.isShiftLeft() && next.op == lshOr && next.x == dst && next.offset == 0 && next.y != dst && next.mask&^first.mask == 0:
		// r1 <<= 8; r1 |= r2
		next.x, next.offset = first.x, first.offset
	case first.isShiftLeft() && wide && next.op == rshImm && next.x == dst && next.offset == first.offset:
		// r1 <<= 32; r1 >>= 32
		next.op, next.x, next.offset = add, first.x, 0
	default:
		return false
	}
	*first = next
	return true
}

// asRotate matches r2 = r1 >> 51; r1 = r1<<13 | r2.
func asRotate(first, next instruction) (instruction, bool) {
	ok := first.op == rshImm && next.op == lshOr && next.x == first.x && next.y == first.dst && next.imm == 0 &&
		first.dst != first.x && first.mask == next.mask>>first.offset
	next.op, next.imm = rotate, first.offset
	return next, ok
}

func fits(a, b int32) bool { return int64(a)+int64(b) == int64(a+b) }

func (ins *instruction) isShiftLeft() bool { return ins.op == lshOr && ins.y == zero && ins.imm == 0 }

// reads returns the bits of its operands that can affect ins, or more.
func (ins *instruction) reads() uint64 {
	if ins.mask > math.MaxUint32 || ins.op == rshImm && ins.mask > math.MaxUint32>>ins.offset {
		return math.MaxUint64
	}
	return math.MaxUint32
}

// readsX reports whether op is arithmetic whose operands are just x and y.
func (op opcode) readsX() bool { return op <= and || div <= op && op <= neg }

// masksFreely reports whether op uses its mask for nothing but its result.
func (op opcode) masksFreely() bool {
	return op <= and || op.isLoad() || op == loadFrame32 || op == loadFrame64
}

func (op opcode) isLoad() bool {
	return load8 <= op && op <= load64 || loadSigned8 <= op && op <= loadSigned32
}
