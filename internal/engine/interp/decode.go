package interp

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// An instruction is in the form that the inner loop runs fastest. Its operands are
// register x, and register y plus imm. A load adds the two to get its address.
type instruction struct {
	op        opcode
	dst, x, y isa.Register
	imm       int32
	// offset is a store's displacement, a place in the frame, a jump's distance, a
	// width, or how far to shift.
	offset int32
	cost   int32 // the fuel that taking a jump spends
	// mask holds the bits that the instruction works on, so that one case serves
	// both widths. For an opcode that masksFreely, it may hold any bits of the result.
	mask uint64
}

// zero is a register that is never written.
const zero isa.Register = 15

// An opcode is a case of the inner loop, whose groups these are.
type opcode uint8

const (
	add opcode = iota // also a move, or a mask by a constant
	xor
	lshOr // x<<offset | y, which is also either alone
	rshImm

	sub
	mul
	and
	rotate // y = x>>imm, then x<<offset | y

	load8
	load16
	load32
	load64

	jeq
	jne
	jgt
	jge
	jlt
	jle
	jump

	loadFrame32
	loadFrame64
	storeFrame32
	storeFrame64

	store8
	store16
	store32
	store64
	loadFrame8
	loadFrame16
	storeFrame8
	storeFrame16
	loadSigned8
	loadSigned16
	loadSigned32
	div
	mod
	sdiv
	smod
	lsh
	rsh
	arsh
	neg
	movsx
	swap
	movWide    // of mask
	packetLoad // of offset bytes; mask applies to the size of the metadata
	jsgt
	jsge
	jslt
	jsle
	jset
	countedJump // imm is the index of the jump that it counts
	slow        // left to the outer loop
)

var opcodes = map[isa.Op]opcode{
	isa.Add: add, isa.Mov: add, isa.Sub: sub, isa.Mul: mul, isa.Div: div, isa.SDiv: sdiv, isa.Mod: mod, isa.SMod: smod,
	isa.Or: lshOr, isa.And: and, isa.Xor: xor, isa.Lsh: lsh, isa.Rsh: rsh, isa.Arsh: arsh,
	isa.Neg: neg, isa.MovSX: movsx, isa.ByteSwap: swap, isa.LoadImm64: movWide, isa.LoadPacket: packetLoad,
	isa.Jump: jump, isa.JumpEq: jeq, isa.JumpNe: jne, isa.JumpGt: jgt, isa.JumpGe: jge, isa.JumpLt: jlt, isa.JumpLe: jle,
	isa.JumpSGt: jsgt, isa.JumpSGe: jsge, isa.JumpSLt: jslt, isa.JumpSLe: jsle, isa.JumpSet: jset,
}

// By sandbox.SizeClass.
var (
	frameLoads  = [...]opcode{loadFrame8, loadFrame16, loadFrame32, loadFrame64}
	frameStores = [...]opcode{storeFrame8, storeFrame16, storeFrame32, storeFrame64}
)

func decode(from *link.Instruction, order isa.ByteOrder) instruction {
	ins := instruction{op: slow, dst: from.Dst, x: from.Dst, y: zero, imm: int32(from.Imm), offset: int32(from.Offset), mask: math.MaxUint64}
	if from.HasSrc {
		ins.y, ins.imm = from.Src, 0
	}
	op, ok := opcodes[from.Op]
	if !ok {
		if order == isa.LittleEndian {
			decodeAccess(&ins, from)
		}
		return ins
	}
	if ins.op = op; from.Width == 32 {
		ins.mask = math.MaxUint32
	}
	switch by := ins.imm & int32(from.Width-1); {
	case from.Op == isa.Mov:
		ins.x = zero
	case op == movWide:
		ins.mask = from.Imm
	case op == packetLoad:
		if ins.imm, ins.offset, ins.mask = int32(from.Imm), int32(from.Width.Bytes()), 0; from.Probe == sandbox.PacketProbe {
			ins.mask = math.MaxUint64
		}
	case op == swap:
		ins.offset = int32(from.Width)
	case from.HasSrc:
	case op == and:
		ins.op, ins.imm, ins.mask = add, 0, ins.mask&from.Imm
	case op == lsh:
		ins.op, ins.imm, ins.offset = lshOr, 0, by
	case op == rsh:
		ins.op, ins.imm, ins.offset, ins.mask = rshImm, 0, by, ins.mask>>by
	}
	return ins
}

func decodeAccess(ins *instruction, from *link.Instruction) {
	size := sandbox.SizeClass(from.Width)
	frameOffset, inFrame := from.FrameOffset()
	switch {
	case inFrame && from.Op == isa.Load:
		ins.op, ins.offset = frameLoads[size], int32(frameOffset)
	case inFrame && from.Op == isa.Store:
		ins.op, ins.offset = frameStores[size], int32(frameOffset)
	case inFrame, from.Filtered:
	case from.Op == isa.Load:
		ins.op, ins.x, ins.imm = load8+opcode(size), zero, int32(from.Offset)
	case from.Op == isa.LoadSX:
		ins.op, ins.x, ins.imm = loadSigned8+opcode(size), zero, int32(from.Offset)
	case from.Op == isa.Store:
		ins.op = store8 + opcode(size)
	}
}
