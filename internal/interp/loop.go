package interp

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// spin runs from the instruction after ins, until one needs the outer loop or a jump
// finds too little fuel. It returns the first that it did not run, and the fuel.
//
// Its shape is what makes Go emit a tight loop: it calls nothing, has few
// variables, and advances only at the top, so that each case jumps straight there.
func spin(m *sandbox.Machine, ins *instruction, frame *[sandbox.FrameSize]byte, fuel int64) (*instruction, int64) {
	r, little := (*registers)(&m.Registers), binary.LittleEndian
	for {
		ins = ins.plus(1)
		switch ins.op {
		case slow:
			return ins, fuel

		case add32:
			*r.dst(ins) = uint64(uint32(r.x(ins) + r.y(ins)))
		case add64:
			*r.dst(ins) = r.x(ins) + r.y(ins)
		case sub32:
			*r.dst(ins) = uint64(uint32(r.x(ins) - r.y(ins)))
		case sub64:
			*r.dst(ins) = r.x(ins) - r.y(ins)
		case mul32:
			*r.dst(ins) = uint64(uint32(r.x(ins) * r.y(ins)))
		case mul64:
			*r.dst(ins) = r.x(ins) * r.y(ins)
		case or32:
			*r.dst(ins) = uint64(uint32(r.x(ins) | r.y(ins)))
		case or64:
			*r.dst(ins) = r.x(ins) | r.y(ins)
		case and32:
			*r.dst(ins) = uint64(uint32(r.x(ins) & r.y(ins)))
		case and64:
			*r.dst(ins) = r.x(ins) & r.y(ins)
		case xor32:
			*r.dst(ins) = uint64(uint32(r.x(ins) ^ r.y(ins)))
		case xor64:
			*r.dst(ins) = r.x(ins) ^ r.y(ins)
		case div32:
			*r.dst(ins) = uint64(quotient(uint32(r.x(ins)), uint32(r.y(ins))))
		case div64:
			*r.dst(ins) = quotient(r.x(ins), r.y(ins))
		case sdiv32:
			*r.dst(ins) = uint64(uint32(quotient(int32(r.x(ins)), int32(r.y(ins)))))
		case sdiv64:
			*r.dst(ins) = uint64(quotient(int64(r.x(ins)), int64(r.y(ins))))
		case mod32:
			*r.dst(ins) = uint64(remainder(uint32(r.x(ins)), uint32(r.y(ins))))
		case mod64:
			*r.dst(ins) = remainder(r.x(ins), r.y(ins))
		case smod32:
			*r.dst(ins) = uint64(uint32(remainder(int32(r.x(ins)), int32(r.y(ins)))))
		case smod64:
			*r.dst(ins) = uint64(remainder(int64(r.x(ins)), int64(r.y(ins))))
		case lsh32:
			*r.dst(ins) = uint64(uint32(r.x(ins)) << (r.y(ins) & 31))
		case lsh64:
			*r.dst(ins) = r.x(ins) << (r.y(ins) & 63)
		case rsh32:
			*r.dst(ins) = uint64(uint32(r.x(ins)) >> (r.y(ins) & 31))
		case rsh64:
			*r.dst(ins) = r.x(ins) >> (r.y(ins) & 63)
		case arsh32:
			*r.dst(ins) = uint64(uint32(int32(r.x(ins)) >> (r.y(ins) & 31)))
		case arsh64:
			*r.dst(ins) = uint64(int64(r.x(ins)) >> (r.y(ins) & 63))
		case neg32:
			*r.dst(ins) = uint64(-uint32(r.x(ins)))
		case neg64:
			*r.dst(ins) = -r.x(ins)
		case mov32:
			*r.dst(ins) = uint64(uint32(r.y(ins)))
		case mov64:
			*r.dst(ins) = r.y(ins)
		case movsx32:
			*r.dst(ins) = uint64(uint32(program.SignExtend(r.y(ins), isa.Width(ins.offset))))
		case movsx64:
			*r.dst(ins) = program.SignExtend(r.y(ins), isa.Width(ins.offset))
		case lshOr32:
			*r.dst(ins) = uint64(uint32(r.x(ins)<<(ins.offset&31) | r.y(ins)))
		case lshOr64:
			*r.dst(ins) = r.x(ins)<<(ins.offset&63) | r.y(ins)
		case movWide:
			*r.dst(ins) = uint64(uint32(ins.imm)) | uint64(ins.offset)<<32
		case swap:
			*r.dst(ins) = program.Swap(r.x(ins), isa.Width(ins.offset))

		case jump:
			goto taken
		case countedJump:
			m.Tally.Taken[ins.imm]++
			goto taken
		case jeq32:
			if uint32(r.x(ins)) == uint32(r.y(ins)) {
				goto taken
			}
		case jeq64:
			if r.x(ins) == r.y(ins) {
				goto taken
			}
		case jne32:
			if uint32(r.x(ins)) != uint32(r.y(ins)) {
				goto taken
			}
		case jne64:
			if r.x(ins) != r.y(ins) {
				goto taken
			}
		case jgt32:
			if uint32(r.x(ins)) > uint32(r.y(ins)) {
				goto taken
			}
		case jgt64:
			if r.x(ins) > r.y(ins) {
				goto taken
			}
		case jge32:
			if uint32(r.x(ins)) >= uint32(r.y(ins)) {
				goto taken
			}
		case jge64:
			if r.x(ins) >= r.y(ins) {
				goto taken
			}
		case jlt32:
			if uint32(r.x(ins)) < uint32(r.y(ins)) {
				goto taken
			}
		case jlt64:
			if r.x(ins) < r.y(ins) {
				goto taken
			}
		case jle32:
			if uint32(r.x(ins)) <= uint32(r.y(ins)) {
				goto taken
			}
		case jle64:
			if r.x(ins) <= r.y(ins) {
				goto taken
			}
		case jsgt32:
			if int32(r.x(ins)) > int32(r.y(ins)) {
				goto taken
			}
		case jsgt64:
			if int64(r.x(ins)) > int64(r.y(ins)) {
				goto taken
			}
		case jsge32:
			if int32(r.x(ins)) >= int32(r.y(ins)) {
				goto taken
			}
		case jsge64:
			if int64(r.x(ins)) >= int64(r.y(ins)) {
				goto taken
			}
		case jslt32:
			if int32(r.x(ins)) < int32(r.y(ins)) {
				goto taken
			}
		case jslt64:
			if int64(r.x(ins)) < int64(r.y(ins)) {
				goto taken
			}
		case jsle32:
			if int32(r.x(ins)) <= int32(r.y(ins)) {
				goto taken
			}
		case jsle64:
			if int64(r.x(ins)) <= int64(r.y(ins)) {
				goto taken
			}
		case jset32:
			if uint32(r.x(ins)&r.y(ins)) != 0 {
				goto taken
			}
		case jset64:
			if r.x(ins)&r.y(ins) != 0 {
				goto taken
			}

		case load8:
			p := m.Readable(r.x(ins)+r.y(ins), 1)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(*(*byte)(p))
		case load16:
			p := m.Readable(r.x(ins)+r.y(ins), 2)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(little.Uint16((*[2]byte)(p)[:]))
		case load32:
			p := m.Readable(r.x(ins)+r.y(ins), 4)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(little.Uint32((*[4]byte)(p)[:]))
		case load64:
			p := m.Readable(r.x(ins)+r.y(ins), 8)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = little.Uint64((*[8]byte)(p)[:])
		case loadSigned8:
			p := m.Readable(r.x(ins)+r.y(ins), 1)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(int8(*(*byte)(p)))
		case loadSigned16:
			p := m.Readable(r.x(ins)+r.y(ins), 2)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(int16(little.Uint16((*[2]byte)(p)[:])))
		case loadSigned32:
			p := m.Readable(r.x(ins)+r.y(ins), 4)
			if p == nil {
				return ins, fuel
			}
			*r.dst(ins) = uint64(int32(little.Uint32((*[4]byte)(p)[:])))
		case store8:
			p := m.Writable(r.x(ins)+uint64(ins.offset), 1)
			if p == nil {
				return ins, fuel
			}
			*(*byte)(p) = byte(r.y(ins))
		case store16:
			p := m.Writable(r.x(ins)+uint64(ins.offset), 2)
			if p == nil {
				return ins, fuel
			}
			little.PutUint16((*[2]byte)(p)[:], uint16(r.y(ins)))
		case store32:
			p := m.Writable(r.x(ins)+uint64(ins.offset), 4)
			if p == nil {
				return ins, fuel
			}
			little.PutUint32((*[4]byte)(p)[:], uint32(r.y(ins)))
		case store64:
			p := m.Writable(r.x(ins)+uint64(ins.offset), 8)
			if p == nil {
				return ins, fuel
			}
			little.PutUint64((*[8]byte)(p)[:], r.y(ins))
		case loadFrame8:
			*r.dst(ins) = uint64(frame[ins.offset])
		case loadFrame16:
			*r.dst(ins) = uint64(little.Uint16(frame[ins.offset:]))
		case loadFrame32:
			*r.dst(ins) = uint64(little.Uint32(frame[ins.offset:]))
		case loadFrame64:
			*r.dst(ins) = little.Uint64(frame[ins.offset:])
		case storeFrame8:
			frame[ins.offset] = byte(r.y(ins))
		case storeFrame16:
			little.PutUint16(frame[ins.offset:], uint16(r.y(ins)))
		case storeFrame32:
			little.PutUint32(frame[ins.offset:], uint32(r.y(ins)))
		case storeFrame64:
			little.PutUint64(frame[ins.offset:], r.y(ins))
		}
		continue
	taken:
		// A real branch: as a conditional move, it would make each dispatch wait for the comparison.
		fuel -= int64(ins.cost)
		if ins = ins.plus(int(ins.offset)); fuel < 0 {
			return ins.plus(1), fuel
		}
	}
}

type integer interface {
	int32 | uint32 | int64 | uint64
}

// Go defines the minimum value divided by -1 as BPF does, so only zero is special.
func quotient[T integer](a, b T) T {
	if b == 0 {
		return 0
	}
	return a / b
}

func remainder[T integer](a, b T) T {
	if b == 0 {
		return a
	}
	return a % b
}
