package interp

import (
	"github.com/bpfvm/bpfvm/internal/program"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// An instruction is in the form that the inner loop runs fastest. Its operands are
// register x, and register y plus imm. A load adds the two to get its address.
type instruction struct {
	op        opcode
	dst, x, y isa.Register
	imm       int32
	// offset is a store's displacement, a place in the frame, a jump's distance, a
	// width, a count of bits, or the high half of a wide constant.
	offset int32
	cost   int32 // the fuel that taking a jump spends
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
	lshOr32
	lshOr64
	jump
	countedJump // imm is the index of the jump that it counts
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
var byWidth = [256]opcode{
	isa.Add: add32, isa.Sub: sub32, isa.Mul: mul32, isa.Div: div32, isa.SDiv: sdiv32, isa.Mod: mod32, isa.SMod: smod32,
	isa.Or: or32, isa.And: and32, isa.Xor: xor32, isa.Lsh: lsh32, isa.Rsh: rsh32, isa.Arsh: arsh32,
	isa.Neg: neg32, isa.Mov: mov32, isa.MovSX: movsx32,
	isa.JumpEq: jeq32, isa.JumpNe: jne32, isa.JumpGt: jgt32, isa.JumpGe: jge32, isa.JumpLt: jlt32, isa.JumpLe: jle32,
	isa.JumpSGt: jsgt32, isa.JumpSGe: jsge32, isa.JumpSLt: jslt32, isa.JumpSLe: jsle32, isa.JumpSet: jset32,
}

func decode(from *program.Instruction, order isa.ByteOrder) instruction {
	ins := instruction{dst: from.Dst, x: from.Dst, y: zero, offset: int32(from.Offset), imm: int32(from.Imm)}
	if from.HasSrc {
		ins.y, ins.imm = from.Src, 0
	}
	switch {
	case from.Op == isa.Jump:
		ins.op = jump
	case from.Op == isa.LoadImm64:
		ins.op, ins.offset = movWide, int32(from.Imm>>32)
	case from.Op == isa.ByteSwap:
		ins.op, ins.offset = swap, int32(from.Width)
	case from.Op == isa.Load, from.Op == isa.LoadSX, from.Op == isa.Store:
		if order == isa.LittleEndian {
			decodeAccess(&ins, from)
		}
	case byWidth[from.Op] != slow:
		ins.op = byWidth[from.Op] + opcode(from.Width/64)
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
		ins.op, ins.x, ins.imm = loadSigned8+size, zero, int32(from.Offset)
	case from.Op == isa.Load:
		ins.op, ins.x, ins.imm = load8+size, zero, int32(from.Offset)
	default:
		ins.op = store8 + size
	}
}
