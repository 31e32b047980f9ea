package interp

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// spin runs from the instruction after ins, until one needs the outer loop or a jump
// finds too little fuel. It returns the first that it did not run, and the fuel.
//
// Its shape is what makes Go emit a tight loop: it calls nothing, has few
// variables, and advances only at the top, so that each case jumps straight there.
// The commonest opcodes are in switches too small for a jump table, because a few
// predicted branches cost less than one indirect jump.
func spin(m *sandbox.Machine, ins *instruction, frame *[sandbox.FrameSize]byte, fuel int64) (*instruction, int64) {
	r, little := (*registers)(&m.Registers), binary.LittleEndian
	for {
		ins = ins.plus(1)
		switch op := ins.op; {
		case op <= rshImm:
			switch op {
			case add:
				r.set(ins, r.x(ins)+r.y(ins))
			case xor:
				r.set(ins, r.x(ins)^r.y(ins))
			case lshOr:
				r.set(ins, r.x(ins)<<(ins.offset&63)|r.y(ins))
			case rshImm:
				r.set(ins, r.x(ins)>>(ins.offset&63))
			}
		case op <= rotate:
			switch op {
			case sub:
				r.set(ins, r.x(ins)-r.y(ins))
			case mul:
				r.set(ins, r.x(ins)*r.y(ins))
			case and:
				r.set(ins, r.x(ins)&r.y(ins))
			case rotate:
				x := r.x(ins)
				wrapped := x >> (ins.imm & 63) & (ins.mask >> (ins.imm & 63))
				*r.at(ins.y) = wrapped
				r.set(ins, x<<(ins.offset&63)|wrapped)
			}
		case op <= load64:
			switch op {
			case load8:
				p := m.Readable(r.x(ins)+r.y(ins), 1)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(*(*byte)(p)))
			case load16:
				p := m.Readable(r.x(ins)+r.y(ins), 2)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(little.Uint16((*[2]byte)(p)[:])))
			case load32:
				p := m.Readable(r.x(ins)+r.y(ins), 4)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(little.Uint32((*[4]byte)(p)[:])))
			case load64:
				p := m.Readable(r.x(ins)+r.y(ins), 8)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, little.Uint64((*[8]byte)(p)[:]))
			}
		case op <= jump:
			switch op {
			case jeq:
				if r.x(ins)&ins.mask == r.y(ins)&ins.mask {
					goto taken
				}
			case jne:
				if r.x(ins)&ins.mask != r.y(ins)&ins.mask {
					goto taken
				}
			case jgt:
				if r.x(ins)&ins.mask > r.y(ins)&ins.mask {
					goto taken
				}
			case jge:
				if r.x(ins)&ins.mask >= r.y(ins)&ins.mask {
					goto taken
				}
			case jlt:
				if r.x(ins)&ins.mask < r.y(ins)&ins.mask {
					goto taken
				}
			case jle:
				if r.x(ins)&ins.mask <= r.y(ins)&ins.mask {
					goto taken
				}
			case jump:
				goto taken
			}
		case op <= storeFrame64:
			switch op {
			case loadFrame32:
				r.set(ins, uint64(little.Uint32(frame[ins.offset:])))
			case loadFrame64:
				r.set(ins, little.Uint64(frame[ins.offset:]))
			case storeFrame32:
				little.PutUint32(frame[ins.offset:], uint32(r.y(ins)))
			case storeFrame64:
				little.PutUint64(frame[ins.offset:], r.y(ins))
			}
		default:
			switch op {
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
				r.set(ins, uint64(frame[ins.offset]))
			case loadFrame16:
				r.set(ins, uint64(little.Uint16(frame[ins.offset:])))
			case storeFrame8:
				frame[ins.offset] = byte(r.y(ins))
			case storeFrame16:
				little.PutUint16(frame[ins.offset:], uint16(r.y(ins)))
			case loadSigned8:
				p := m.Readable(r.x(ins)+r.y(ins), 1)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(int8(*(*byte)(p))))
			case loadSigned16:
				p := m.Readable(r.x(ins)+r.y(ins), 2)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(int16(little.Uint16((*[2]byte)(p)[:]))))
			case loadSigned32:
				p := m.Readable(r.x(ins)+r.y(ins), 4)
				if p == nil {
					return ins, fuel
				}
				r.set(ins, uint64(int32(little.Uint32((*[4]byte)(p)[:]))))
			case div:
				r.set(ins, quotient(r.x(ins)&ins.mask, r.y(ins)&ins.mask))
			case mod:
				r.set(ins, remainder(r.x(ins)&ins.mask, r.y(ins)&ins.mask))
			case sdiv:
				r.set(ins, uint64(quotient(ins.signed(r.x(ins)), ins.signed(r.y(ins)))))
			case smod:
				r.set(ins, uint64(remainder(ins.signed(r.x(ins)), ins.signed(r.y(ins)))))
			case lsh:
				r.set(ins, r.x(ins)<<ins.count(r.y(ins)))
			case rsh:
				r.set(ins, r.x(ins)&ins.mask>>ins.count(r.y(ins)))
			case arsh:
				r.set(ins, uint64(ins.signed(r.x(ins))>>ins.count(r.y(ins))))
			case neg:
				r.set(ins, -r.x(ins))
			case movsx:
				r.set(ins, link.SignExtend(r.y(ins), isa.Width(ins.offset)))
			case swap:
				*r.dst(ins) = link.Swap(r.x(ins), isa.Width(ins.offset))
			case movWide:
				*r.dst(ins) = ins.mask
			case packetLoad:
				p := m.Readable(sandbox.Origin+uint64(uint32(r.y(ins)))+m.Meta&ins.mask, uint64(ins.offset))
				if p == nil {
					return ins, fuel
				}
				r[0], r[1], r[2], r[3], r[4], r[5] = bigEndianAt(p, ins.offset), 0, 0, 0, 0, 0
			case jsgt:
				if ins.signed(r.x(ins)) > ins.signed(r.y(ins)) {
					goto taken
				}
			case jsge:
				if ins.signed(r.x(ins)) >= ins.signed(r.y(ins)) {
					goto taken
				}
			case jslt:
				if ins.signed(r.x(ins)) < ins.signed(r.y(ins)) {
					goto taken
				}
			case jsle:
				if ins.signed(r.x(ins)) <= ins.signed(r.y(ins)) {
					goto taken
				}
			case jset:
				if r.x(ins)&r.y(ins)&ins.mask != 0 {
					goto taken
				}
			case countedJump:
				m.Tally.Taken[ins.imm]++
				goto taken
			case slow:
				return ins, fuel
			}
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

// Go defines the minimum value divided by -1 as BPF does, so only zero is special.
func quotient[T int64 | uint64](a, b T) T {
	if b == 0 {
		return 0
	}
	return a / b
}

func remainder[T int64 | uint64](a, b T) T {
	if b == 0 {
		return a
	}
	return a % b
}

// signed returns the bits of x that ins works on, as a signed number.
func (ins *instruction) signed(x uint64) int64 {
	above := ^ins.mask >> 32 & 32
	return int64(x) << above >> above
}

// count returns the bits of a shift's count that matter.
func (ins *instruction) count(y uint64) uint64 { return y & (31 | ins.mask>>32&32) }
