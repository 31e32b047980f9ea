package interp

import (
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// An instruction is in the form that the inner loop runs fastest. Its operand is
// always register src plus imm: one of the two is zero, or they add up to an address.
type instruction struct {
	op       opcode
	dst, src isa.Register
	offset   int32 // of a store, of a frame access from the frame's start, or a jump's target
	imm      uint64
}

// zero is a register that is never written.
const zero isa.Register = 15

// An opcode is a case of the inner loop. The sizes of one operation are
// consecutive, so that decoding can add the size.
type opcode uint8

const (
	slow opcode = iota // left to the outer loop
	add32
	add64
	sub32
	sub64
	mul32
	mul64
	div32
	div64
	sdiv32
	sdiv64
	mod32
	mod64
	smod32
	smod64
	or32
	or64
	and32
	and64
	xor32
	xor64
	lsh32
	lsh64
	rsh32
	rsh64
	arsh32
	arsh64
	neg32
	neg64
	mov32
	mov64
	movsx32
	movsx64
	jeq32
	jeq64
	jne32
	jne64
	jgt32
	jgt64
	jge32
	jge64
	jlt32
	jlt64
	jle32
	jle64
	jsgt32
	jsgt64
	jsge32
	jsge64
	jslt32
	jslt64
	jsle32
	jsle64
	jset32
	jset64
	jump
	movWide
	swap
	load8
	load16
	load32
	load64
	store8
	store16
	store32
	store64
	loadFrame8
	loadFrame16
	loadFrame32
	loadFrame64
	storeFrame8
	storeFrame16
	storeFrame32
	storeFrame64
	loadSigned8
	loadSigned16
	loadSigned32
)

// byWidth holds the 32-bit opcode of each operation that has both widths.
var byWidth = map[isa.Op]opcode{
	isa.Add: add32, isa.Sub: sub32, isa.Mul: mul32, isa.Div: div32, isa.SDiv: sdiv32, isa.Mod: mod32, isa.SMod: smod32,
	isa.Or: or32, isa.And: and32, isa.Xor: xor32, isa.Lsh: lsh32, isa.Rsh: rsh32, isa.Arsh: arsh32,
	isa.Neg: neg32, isa.Mov: mov32, isa.MovSX: movsx32,
	isa.JumpEq: jeq32, isa.JumpNe: jne32, isa.JumpGt: jgt32, isa.JumpGe: jge32, isa.JumpLt: jlt32, isa.JumpLe: jle32,
	isa.JumpSGt: jsgt32, isa.JumpSGe: jsge32, isa.JumpSLt: jslt32, isa.JumpSLe: jsle32, isa.JumpSet: jset32,
}

func decode(from *program.Instruction, order isa.ByteOrder) instruction {
	ins := instruction{dst: from.Dst, src: zero, offset: int32(from.Offset), imm: from.Imm}
	if from.HasSrc {
		ins.src, ins.imm = from.Src, 0
	}
	if from.Jumps() {
		ins.offset = from.Target
	}
	switch from.Op {
	case isa.Jump:
		ins.op = jump
	case isa.LoadImm64:
		ins.op = movWide
	case isa.ByteSwap:
		ins.op, ins.offset = swap, int32(from.Width)
	case isa.Load, isa.LoadSX, isa.Store:
		if order == isa.LittleEndian {
			decodeAccess(&ins, from)
		}
	default:
		if op, ok := byWidth[from.Op]; ok {
			ins.op = op + opcode(from.Width/64)
		}
	}
	return ins
}

func decodeAccess(ins *instruction, from *program.Instruction) {
	size := opcode(sandbox.SizeClass(from.Width))
	frameOffset, inFrame := from.FrameOffset()
	switch {
	case inFrame && from.Op == isa.LoadSX:
	case inFrame && from.Op == isa.Load:
		ins.op, ins.offset = loadFrame8+size, int32(frameOffset)
	case inFrame:
		ins.op, ins.offset = storeFrame8+size, int32(frameOffset)
	case from.Op == isa.LoadSX:
		ins.op, ins.imm = loadSigned8+size, uint64(from.Offset)
	case from.Op == isa.Load:
		ins.op, ins.imm = load8+size, uint64(from.Offset)
	default:
		ins.op = store8 + size
	}
}
