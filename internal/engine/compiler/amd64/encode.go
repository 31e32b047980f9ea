package amd64

import (
	"encoding/binary"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/isa"
)

// This file encodes instructions, as in volume 2 of Intel's manual.

type reg = regalloc.Reg

const (
	rax reg = iota
	rcx
	rdx
	rbx
	rsp
	rbp
	rsi
	rdi
	r8
	r9
	r10
	r11
	r12
	r13
	r14
	r15

	noReg reg = 0x80 // has no bit that a prefix encodes
)

// An operand is what a ModRM byte can name: a register, or base + index<<scale + disp.
type operand struct {
	base, index reg
	scale       uint8
	isMemory    bool
	disp        int32
}

func direct(r reg) operand { return operand{base: r, index: noReg} }

func at(base reg, disp int) operand {
	return operand{base: base, index: noReg, isMemory: true, disp: int32(disp)}
}

func indexed(base, index reg, scale uint8, disp int) operand {
	return operand{base, index, scale, true, int32(disp)}
}

func (o operand) is(r reg) bool { return !o.isMemory && o.base == r }

// An opcode is up to three bytes, above which is a mandatory prefix if it has one.
type opcode uint32

const (
	opAdd opcode = 0x03 // these are "op reg, r/m"; two less is "op r/m, reg"
	opOr  opcode = 0x0b
	opAnd opcode = 0x23
	opSub opcode = 0x2b
	opXor opcode = 0x33
	opCmp opcode = 0x3b
	opMov opcode = 0x8b

	opStore     opcode = 0x89 // for each of these, one less is the form for a byte
	opStoreImm  opcode = 0xc7
	opTest      opcode = 0x85
	opXchg      opcode = 0x87
	opXadd      opcode = 0x0fc1
	opCmpXchg   opcode = 0x0fb1
	opUnary     opcode = 0xf7
	opShiftImm  opcode = 0xc1
	opShiftCL   opcode = 0xd3
	opLea       opcode = 0x8d
	opImul      opcode = 0x0faf
	opImulImm   opcode = 0x69
	opCmov      opcode = 0x0f40 // plus a condition
	opSetcc     opcode = 0x0f90 // likewise
	opMovzx8    opcode = 0x0fb6
	opMovzx16   opcode = 0x0fb7
	opMovsx8    opcode = 0x0fbe
	opMovsx16   opcode = 0x0fbf
	opMovsx32   opcode = 0x63
	opLoadBE    opcode = 0x0f38f0
	opStoreBE   opcode = 0x0f38f1
	opPopcnt    opcode = 0xf3_000fb8
	opBsf       opcode = 0x0fbc
	opBsr       opcode = 0x0fbd
	opTzcnt     opcode = 0xf3_000fbc
	opLzcnt     opcode = 0xf3_000fbd
	opIndirect  opcode = 0xff
	opPop       opcode = 0x8f
	opToXMM     opcode = 0x66_000f6e
	opFromXMM   opcode = 0x66_000f7e
	opXorps     opcode = 0x0f57
	opLoadXMM   opcode = 0x0f10
	opStoreXMM  opcode = 0x0f11
	prefixLock         = 0xf0
	byteRet            = 0xc3
	bytePushImm        = 0x68
)

// Opcodes that take one operand use the reg field to say which operation they are.
const (
	extRol  reg = 0 // of the shifts
	extShl  reg = 4
	extShr  reg = 5
	extSar  reg = 7
	extTest reg = 0 // of opUnary
	extNot  reg = 2
	extNeg  reg = 3
	extMul  reg = 4
	extImul reg = 5
	extDiv  reg = 6
	extIdiv reg = 7
	extCall reg = 2 // of opIndirect
	extJmp  reg = 4
	extPush reg = 6
)

// A condition is a test of the flags. Flipping its low bit negates it.
type condition uint8

const (
	below        condition = 0x2
	aboveOrEqual condition = 0x3
	equal        condition = 0x4
	notEqual     condition = 0x5
	belowOrEqual condition = 0x6
	above        condition = 0x7
	less         condition = 0xc
	notLess      condition = 0xd
	notGreater   condition = 0xe
	greater      condition = 0xf
)

func (c condition) not() condition { return c ^ 1 }

var conditions = [...]condition{
	isa.JumpEq: equal, isa.JumpNe: notEqual, isa.JumpSet: notEqual,
	isa.JumpGt: above, isa.JumpGe: aboveOrEqual, isa.JumpLt: below, isa.JumpLe: belowOrEqual,
	isa.JumpSGt: greater, isa.JumpSGe: notLess, isa.JumpSLt: less, isa.JumpSLe: notGreater,
}

func (a *assembler) bytes(b ...byte) { a.code = append(a.code, b...) }

func (a *assembler) imm(value uint64, width isa.Width) {
	a.code = binary.LittleEndian.AppendUint64(a.code, value)[:len(a.code)+width.Bytes()]
}

// op emits an instruction with a ModRM byte.
func (a *assembler) op(op opcode, width isa.Width, r reg, rm operand) {
	if width == 16 {
		a.bytes(0x66)
	}
	if prefix := byte(op >> 24); prefix != 0 {
		a.bytes(prefix)
	}
	rex := byte(width/64)<<3 | extension(r, rm)
	// Without a prefix, the low bytes of registers 4 to 7 would be ah to bh.
	byteSource := (op == opMovzx8 || op == opMovsx8 || op&^0xf == opSetcc) && !rm.isMemory && rm.base >= rsp
	if rex != 0 || byteSource || width == 8 && r >= rsp {
		a.bytes(0x40 | rex)
	}
	switch op &= 0xffffff; {
	case op > 0xffff:
		a.bytes(byte(op>>16), byte(op>>8), byte(op))
	case op > 0xff:
		a.bytes(byte(op>>8), byte(op))
	default:
		a.bytes(byte(op))
	}
	a.modRM(r, rm)
}

// sized is op for an opcode that has a form for a byte.
func (a *assembler) sized(op opcode, width isa.Width, r reg, rm operand) {
	if width == 8 {
		op--
	}
	a.op(op, width, r, rm)
}

// extension returns the R, X and B bits of a prefix.
func extension(r reg, rm operand) byte {
	return byte(r>>3&1<<2 | rm.index>>3&1<<1 | rm.base>>3&1)
}

// A vexOpcode is an opcode map, a mandatory prefix and an opcode, in the VEX encoding.
type vexOpcode struct{ space, prefix, op byte }

var (
	vexShlx     = vexOpcode{2, 1, 0xf7}
	vexSarx     = vexOpcode{2, 2, 0xf7}
	vexShrx     = vexOpcode{2, 3, 0xf7}
	vexRorx     = vexOpcode{3, 3, 0xf0}
	vexXorps    = vexOpcode{1, 0, 0x57}
	vexStoreYMM = vexOpcode{1, 1 << 2, 0x11} // with the bit for 256
)

// vex emits an instruction with a third operand, v, which is 0 where it is unused.
func (a *assembler) vex(op vexOpcode, width isa.Width, r, v reg, rm operand) {
	a.bytes(0xc4, ^extension(r, rm)<<5|op.space, byte(width/64)<<7|^byte(v)&15<<3|op.prefix, op.op)
	a.modRM(r, rm)
}

func (a *assembler) modRM(r reg, rm operand) {
	const useSIB, noBase = 4, 5
	field, base, index := byte(r&7)<<3, byte(rm.base&7), byte(rm.index&7)
	if rm.index == noReg {
		index = useSIB
	}
	var mod byte
	var disp isa.Width
	switch {
	case !rm.isMemory:
		a.bytes(0xc0 | field | base)
		return
	case rm.base == noReg:
		base, disp = noBase, 32
	case rm.disp == 0 && base != noBase:
	case rm.disp == int32(int8(rm.disp)):
		mod, disp = 0x40, 8
	default:
		mod, disp = 0x80, 32
	}
	if rm.index == noReg && rm.base != noReg && base != useSIB {
		a.bytes(mod | field | base)
	} else {
		a.bytes(mod|field|useSIB, rm.scale<<6|index<<3|base)
	}
	a.imm(uint64(rm.disp), disp)
}

// opImm emits one of opAdd to opCmp with an immediate.
func (a *assembler) opImm(op opcode, width isa.Width, rm operand, imm int32) {
	if imm == int32(int8(imm)) {
		a.op(0x83, width, reg(op>>3), rm)
		a.imm(uint64(imm), 8)
	} else {
		a.op(0x81, width, reg(op>>3), rm)
		a.imm(uint64(imm), 32)
	}
}

func (a *assembler) shiftImm(ext reg, width isa.Width, r reg, by uint64) {
	a.op(opShiftImm, width, ext, direct(r))
	a.imm(by, 8)
}

// short emits an opcode that has its register in its low bits.
func (a *assembler) short(width isa.Width, r reg, op ...byte) {
	if rex := byte(width/64)<<3 | byte(r>>3); rex != 0 {
		a.bytes(0x40 | rex)
	}
	a.bytes(op...)
	a.code[len(a.code)-1] |= byte(r & 7)
}

func (a *assembler) bswap(width isa.Width, r reg) { a.short(width, r, 0x0f, 0xc8) }

// mov copies from to r, unless it is there already.
func (a *assembler) mov(width isa.Width, r reg, from operand) {
	if !from.is(r) {
		a.op(opMov, width, r, from)
	}
}

// movImm may change the flags.
func (a *assembler) movImm(r reg, value uint64) {
	switch {
	case value == 0:
		a.op(opXor, 32, r, direct(r))
	case value == uint64(uint32(value)):
		a.short(32, r, 0xb8)
		a.imm(value, 32)
	case value == uint64(int32(value)):
		a.storeImm(64, direct(r), value)
	default:
		a.short(64, r, 0xb8)
		a.imm(value, 64)
	}
}

// storeImm stores the low bits of value, or for 64 bits their sign extension.
func (a *assembler) storeImm(width isa.Width, to operand, value uint64) {
	a.sized(opStoreImm, width, 0, to)
	a.imm(value, min(width, 32))
}
