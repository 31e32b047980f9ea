package interp

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// spin runs instructions from pc until fuel is spent, or until one needs the outer
// loop. It returns the index of the first that it did not run, and the fuel left.
// It calls nothing, so that Go keeps its variables in registers.
func spin(m *sandbox.Machine, code []instruction, frame *[sandbox.FrameSize]byte, pc int, fuel int64) (int, int64) {
	r, little := &m.Registers, binary.LittleEndian
	for ; fuel > 0; fuel-- {
		ins := &code[pc]
		dst, src := &r[ins.dst&15], r[ins.src&15]+ins.imm
		pc++
		switch ins.op {
		case slow:
			return pc - 1, fuel

		case add32:
			*dst = uint64(uint32(*dst + src))
		case add64:
			*dst += src
		case sub32:
			*dst = uint64(uint32(*dst - src))
		case sub64:
			*dst -= src
		case mul32:
			*dst = uint64(uint32(*dst * src))
		case mul64:
			*dst *= src
		case or32:
			*dst = uint64(uint32(*dst | src))
		case or64:
			*dst |= src
		case and32:
			*dst = uint64(uint32(*dst & src))
		case and64:
			*dst &= src
		case xor32:
			*dst = uint64(uint32(*dst ^ src))
		case xor64:
			*dst ^= src
		case div32:
			*dst = uint64(quotient(uint32(*dst), uint32(src)))
		case div64:
			*dst = quotient(*dst, src)
		case sdiv32:
			*dst = uint64(uint32(quotient(int32(*dst), int32(src))))
		case sdiv64:
			*dst = uint64(quotient(int64(*dst), int64(src)))
		case mod32:
			*dst = uint64(remainder(uint32(*dst), uint32(src)))
		case mod64:
			*dst = remainder(*dst, src)
		case smod32:
			*dst = uint64(uint32(remainder(int32(*dst), int32(src))))
		case smod64:
			*dst = uint64(remainder(int64(*dst), int64(src)))
		case lsh32:
			*dst = uint64(uint32(*dst) << (src & 31))
		case lsh64:
			*dst <<= src & 63
		case rsh32:
			*dst = uint64(uint32(*dst) >> (src & 31))
		case rsh64:
			*dst >>= src & 63
		case arsh32:
			*dst = uint64(uint32(int32(*dst) >> (src & 31)))
		case arsh64:
			*dst = uint64(int64(*dst) >> (src & 63))
		case neg32:
			*dst = uint64(-uint32(*dst))
		case neg64:
			*dst = -*dst
		case mov32:
			*dst = uint64(uint32(src))
		case mov64:
			*dst = src
		case movsx32:
			*dst = uint64(uint32(program.SignExtend(src, isa.Width(ins.offset))))
		case movsx64:
			*dst = program.SignExtend(src, isa.Width(ins.offset))
		case movWide:
			*dst = src
			pc++
		case swap:
			*dst = program.Swap(*dst, isa.Width(ins.offset))

		case jump:
			goto taken
		case jeq32:
			if uint32(*dst) == uint32(src) {
				goto taken
			}
		case jeq64:
			if *dst == src {
				goto taken
			}
		case jne32:
			if uint32(*dst) != uint32(src) {
				goto taken
			}
		case jne64:
			if *dst != src {
				goto taken
			}
		case jgt32:
			if uint32(*dst) > uint32(src) {
				goto taken
			}
		case jgt64:
			if *dst > src {
				goto taken
			}
		case jge32:
			if uint32(*dst) >= uint32(src) {
				goto taken
			}
		case jge64:
			if *dst >= src {
				goto taken
			}
		case jlt32:
			if uint32(*dst) < uint32(src) {
				goto taken
			}
		case jlt64:
			if *dst < src {
				goto taken
			}
		case jle32:
			if uint32(*dst) <= uint32(src) {
				goto taken
			}
		case jle64:
			if *dst <= src {
				goto taken
			}
		case jsgt32:
			if int32(*dst) > int32(src) {
				goto taken
			}
		case jsgt64:
			if int64(*dst) > int64(src) {
				goto taken
			}
		case jsge32:
			if int32(*dst) >= int32(src) {
				goto taken
			}
		case jsge64:
			if int64(*dst) >= int64(src) {
				goto taken
			}
		case jslt32:
			if int32(*dst) < int32(src) {
				goto taken
			}
		case jslt64:
			if int64(*dst) < int64(src) {
				goto taken
			}
		case jsle32:
			if int32(*dst) <= int32(src) {
				goto taken
			}
		case jsle64:
			if int64(*dst) <= int64(src) {
				goto taken
			}
		case jset32:
			if uint32(*dst&src) != 0 {
				goto taken
			}
		case jset64:
			if *dst&src != 0 {
				goto taken
			}

		case load8:
			p := m.Readable(src, 1)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(*(*byte)(p))
		case load16:
			p := m.Readable(src, 2)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(little.Uint16((*[2]byte)(p)[:]))
		case load32:
			p := m.Readable(src, 4)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(little.Uint32((*[4]byte)(p)[:]))
		case load64:
			p := m.Readable(src, 8)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = little.Uint64((*[8]byte)(p)[:])
		case loadSigned8:
			p := m.Readable(src, 1)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(int8(*(*byte)(p)))
		case loadSigned16:
			p := m.Readable(src, 2)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(int16(little.Uint16((*[2]byte)(p)[:])))
		case loadSigned32:
			p := m.Readable(src, 4)
			if p == nil {
				return pc - 1, fuel
			}
			*dst = uint64(int32(little.Uint32((*[4]byte)(p)[:])))
		case store8:
			p := m.Writable(*dst+uint64(ins.offset), 1)
			if p == nil {
				return pc - 1, fuel
			}
			*(*byte)(p) = byte(src)
		case store16:
			p := m.Writable(*dst+uint64(ins.offset), 2)
			if p == nil {
				return pc - 1, fuel
			}
			little.PutUint16((*[2]byte)(p)[:], uint16(src))
		case store32:
			p := m.Writable(*dst+uint64(ins.offset), 4)
			if p == nil {
				return pc - 1, fuel
			}
			little.PutUint32((*[4]byte)(p)[:], uint32(src))
		case store64:
			p := m.Writable(*dst+uint64(ins.offset), 8)
			if p == nil {
				return pc - 1, fuel
			}
			little.PutUint64((*[8]byte)(p)[:], src)
		case loadFrame8:
			*dst = uint64(frame[ins.offset])
		case loadFrame16:
			*dst = uint64(little.Uint16(frame[ins.offset:]))
		case loadFrame32:
			*dst = uint64(little.Uint32(frame[ins.offset:]))
		case loadFrame64:
			*dst = little.Uint64(frame[ins.offset:])
		case storeFrame8:
			frame[ins.offset] = byte(src)
		case storeFrame16:
			little.PutUint16(frame[ins.offset:], uint16(src))
		case storeFrame32:
			little.PutUint32(frame[ins.offset:], uint32(src))
		case storeFrame64:
			little.PutUint64(frame[ins.offset:], src)
		}
		continue
	taken:
		// A real branch: as a conditional move, it would make each dispatch wait for the comparison.
		pc = int(ins.offset)
	}
	return pc, fuel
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
