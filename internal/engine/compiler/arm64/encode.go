package arm64

import (
	"encoding/binary"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file encodes instructions, as in part C of Arm's manual for the A profile.

type reg = regalloc.Reg

// zr reads as zero. As the base of an access, or as the first operand of an addition
// with an immediate or an extension, the same number would mean the stack pointer.
const zr reg = 31

// An opcode is an instruction in its 32-bit form, without its operands.
type opcode uint32

// Operations on registers.
const (
	opAdd  opcode = 0x0b000000
	opAdds opcode = opAdd | setsFlags
	opSub  opcode = opAdd | subtracts
	opSubs opcode = opSub | setsFlags
	opAnd  opcode = 0x0a000000
	opOrr  opcode = 0x2a000000
	opEor  opcode = 0x4a000000
	opAnds opcode = 0x6a000000

	setsFlags opcode = 1 << 29
	subtracts opcode = 1 << 30

	opUdiv  opcode = 0x1ac00800
	opSdiv  opcode = 0x1ac00c00
	opLslv  opcode = 0x1ac02000
	opLsrv  opcode = 0x1ac02400
	opAsrv  opcode = 0x1ac02800
	opMadd  opcode = 0x1b000000
	opMsub  opcode = 0x1b008000
	opSmulh opcode = 0x1b407c00
	opUmulh opcode = 0x1bc07c00
	opRev16 opcode = 0x5ac00400
	opRev32 opcode = 0x5ac00800
	opRev64 opcode = 0x5ac00c00
	opRbit  opcode = 0x5ac00000
	opClz   opcode = 0x5ac01000
	opSbfm  opcode = 0x13000000
	opUbfm  opcode = 0x53000000
	opExtr  opcode = 0x13800000
	opMovn  opcode = 0x12800000
	opMovz  opcode = 0x52800000
	opMovk  opcode = 0x72800000

	// These give their first operand if a condition holds, or else something of their second.
	opCsel  opcode = 0x1a800000
	opCsinc opcode = 0x1a800400
	opCsinv opcode = 0x5a800000
	opCsneg opcode = 0x5a800400

	opToVector   opcode = 0x1e670000
	opFromVector opcode = 0x1e660000
	// These work on the low eight bytes of a vector.
	opCnt  opcode = 0x0e205800
	opAddv opcode = 0x0e31b800
)

// Accesses, in their form for a byte.
const (
	opStore      opcode = 0x38000000
	opLoad       opcode = 0x38400000
	opLoadSigned opcode = 0x38800000

	opLdar  opcode = 0x08dffc00
	opStlr  opcode = 0x089ffc00
	opLdxr  opcode = 0x085f7c00
	opStxr  opcode = 0x08007c00
	opStlxr opcode = 0x0800fc00

	// The rest need LSE.
	opCasal opcode = 0x08e0fc00
	opLdadd opcode = 0x38200000
	opLdclr opcode = 0x38201000
	opLdeor opcode = 0x38202000
	opLdset opcode = 0x38203000
	opSwp   opcode = 0x38208000
	ordered opcode = 3 << 22 // makes one of the last five acquire and release
)

// Control.
const (
	opB     opcode = 0x14000000
	opBl    opcode = 0x94000000
	opBr    opcode = 0xd61f0000
	opBlr   opcode = 0xd63f0000
	opRet   opcode = 0xd65f0000
	opAdr   opcode = 0x10000000
	opAdrp  opcode = 0x90000000
	opNop   opcode = 0xd503201f
	opFence opcode = 0xd5033bbf // dmb ish
)

// A modifier is the bits that make an instruction change its last operand before it uses it.
type modifier uint32

// Shifts. Only logical operations can rotate.
const (
	lsl modifier = iota << 22
	lsr
	asr
	ror
)

// complemented is for logical operations.
const complemented modifier = 1 << 21

func shifted(shift modifier, by uint64) modifier { return shift | modifier(by)<<10 }

// extended is for additions and indexes. An addition can then shift by up to maxExtendedShift.
func extended(from isa.Width, signed bool, by uint64) modifier {
	option := modifier(sandbox.SizeClass(from))
	if signed {
		option |= 4
	}
	return 1<<21 | option<<13 | modifier(by)<<10
}

const maxExtendedShift = 4

// A condition is a test of the flags. Flipping its low bit negates it.
type condition uint8

const (
	eq condition = 0x0
	ne condition = 0x1
	hs condition = 0x2
	lo condition = 0x3
	hi condition = 0x8
	ls condition = 0x9
	ge condition = 0xa
	lt condition = 0xb
	gt condition = 0xc
	le condition = 0xd
)

var conditions = [...]condition{
	isa.JumpEq: eq, isa.JumpNe: ne, isa.JumpSet: ne,
	isa.JumpGt: hi, isa.JumpGe: hs, isa.JumpLt: lo, isa.JumpLe: ls,
	isa.JumpSGt: gt, isa.JumpSGe: ge, isa.JumpSLt: lt, isa.JumpSLe: le,
}

// An assembler collects code.
type assembler struct{ code []byte }

// Code implements native.Target.
func (a *assembler) Code() []byte { return a.code }

func (a *assembler) emit(op opcode) { a.code = binary.LittleEndian.AppendUint32(a.code, uint32(op)) }

// op emits "op d, n, m". An operand that op lacks must be 0.
func (a *assembler) op(op opcode, width isa.Width, d, n, m reg) {
	a.emit(op | opcode(width/64)<<31 | opcode(m)<<16 | opcode(n)<<5 | opcode(d))
}

func (op opcode) with(m modifier) opcode { return op | opcode(m) }

func (op opcode) on(cond condition) opcode { return op | opcode(cond)<<12 }

// onto gives opMadd or opMsub its fourth operand.
func (op opcode) onto(r reg) opcode { return op | opcode(r)<<10 }

// sized gives an access its width.
func (op opcode) sized(width isa.Width) opcode { return op | opcode(sandbox.SizeClass(width))<<30 }

func (a *assembler) mov(width isa.Width, d, from reg) {
	if d != from || width != 64 {
		a.op(opOrr, width, d, zr, from)
	}
}

// jumpTo emits opBr, opBlr or opRet.
func (a *assembler) jumpTo(op opcode, r reg) { a.op(op, 0, 0, r, 0) }

// signed returns the low width bits of c as a signed number.
func signed(c uint64, width isa.Width) int64 { return int64(link.SignExtend(c, width)) }

func magnitude(c int64) uint64 { return uint64(max(c, -c)) }

// fitsArithmetic reports whether one instruction can add, subtract or compare with c.
func fitsArithmetic(c int64) bool { return magnitude(c)&^0xfff == 0 || magnitude(c)&^0xfff000 == 0 }

// fitsTwoAdditions reports whether two can add it.
func fitsTwoAdditions(c int64) bool { return magnitude(c) < 1<<24 }

// arithmeticImm emits one of opAdd to opSubs with any constant. It may change scratch, which n must not be.
func (a *assembler) arithmeticImm(op opcode, width isa.Width, d, n reg, c int64) {
	const toImmediate, upper = 0x0b000000 ^ 0x11000000, 1 << 22
	if !fitsArithmetic(c) && (op&setsFlags != 0 || !fitsTwoAdditions(c)) {
		a.movImm(scratch, uint64(c))
		a.op(op, width, d, n, scratch)
		return
	}
	if op ^= toImmediate; c < 0 {
		op, c = op^subtracts, -c
	}
	if c > 0xfff {
		a.op(op|upper|opcode(c>>12)<<10, width, d, n, 0)
		if n, c = d, c&0xfff; c == 0 {
			return
		}
	}
	a.op(op|opcode(c)<<10, width, d, n, 0)
}

// bitmask encodes c for a logical operation, if it is a rotated run of ones that repeats every 2, 4, … or 64 bits.
func bitmask(c uint64, width isa.Width) (field opcode, ok bool) {
	if width == 32 {
		c = c<<32 | c&ir.Mask(32)
	}
	if c == 0 || ^c == 0 {
		return 0, false
	}
	// Bring the start of a run to bit 0. The last bit is then clear, and the period is one run and one gap.
	rotation := bits.TrailingZeros64(c &^ bits.RotateLeft64(c, 1))
	runs := bits.RotateLeft64(c, -rotation)
	ones := bits.TrailingZeros64(^runs)
	period := ones + bits.LeadingZeros64(runs)
	if bits.RotateLeft64(c, period) != c {
		return 0, false
	}
	return opcode(period/64<<22 | -rotation&(period-1)<<16 | (-2*period|(ones-1))&63<<10), true
}

func fitsLogical(c uint64, width isa.Width) bool {
	_, ok := bitmask(c, width)
	return ok
}

// logicalImm emits one of opAnd to opAnds with a constant that fits.
func (a *assembler) logicalImm(op opcode, width isa.Width, d, n reg, c uint64) {
	const toImmediate = 0x0a000000 ^ 0x12000000
	field, _ := bitmask(c, width)
	a.op(op^toImmediate|field, width, d, n, 0)
}

// movImm takes up to four instructions, and leaves the flags alone.
func (a *assembler) movImm(d reg, c uint64) {
	width := isa.Width(64)
	if c <= ir.Mask(32) {
		width = 32
	}
	// pieces counts the quarters of x that are not zero.
	pieces := func(x uint64) (n int) {
		for x &= ir.Mask(width); x != 0; x >>= 16 {
			n += int(min(x&0xffff, 1))
		}
		return n
	}
	op, background := opMovz, uint64(0)
	if pieces(^c) < pieces(c) {
		op, background = opMovn, ir.Mask(width)
	}
	rest := c ^ background
	if pieces(rest) > 1 && fitsLogical(c, width) {
		a.logicalImm(opOrr, width, d, zr, c)
		return
	}
	for piece := rest; rest != 0 || op != opMovk; op, piece = opMovk, c {
		at := bits.TrailingZeros64(rest) & 48
		a.op(op|opcode(at/16)<<21|opcode(uint16(piece>>at))<<5, width, d, 0, 0)
		rest &^= 0xffff << at
	}
}

func (a *assembler) bitField(op opcode, width isa.Width, d, n reg, rotation, top uint64) {
	a.op(op|opcode(width/64)<<22|opcode(top)<<10, width, d, n, reg(rotation))
}

// extract emits opUbfm or opSbfm so as to move size bits from a position down to the bottom.
func (a *assembler) extract(op opcode, width isa.Width, d, n reg, from, size uint64) {
	a.bitField(op, width, d, n, from, from+size-1)
}

// deposit moves the low size bits up to a position, and clears the others.
func (a *assembler) deposit(width isa.Width, d, n reg, to, size uint64) {
	a.bitField(opUbfm, width, d, n, -to%uint64(width), size-1)
}

func (a *assembler) rotateLeft(width isa.Width, d, n reg, by uint64) {
	a.bitField(opExtr, width, d, n, uint64(n), -by%uint64(width))
}

// countOnes changes vector register 0, for only vectors have the instruction.
func (a *assembler) countOnes(width isa.Width, d, n reg) {
	const vector reg = 0
	const toDouble opcode = 1 << 22
	a.op(opToVector&^toDouble|opcode(width/64)*toDouble, width, vector, n, 0)
	a.op(opCnt, 0, vector, vector, 0)
	a.op(opAddv, 0, vector, vector, 0)
	a.op(opFromVector, 64, d, vector, 0)
}

func fitsScaled(offset int64, width isa.Width) bool {
	size := int64(width.Bytes())
	return offset >= 0 && offset%size == 0 && offset/size <= 0xfff
}

func fitsUnscaled(offset int64) bool { return -256 <= offset && offset < 256 }

// fitsAccess reports whether an access can have offset as its displacement.
func fitsAccess(offset int64, width isa.Width) bool {
	return fitsScaled(offset, width) || fitsUnscaled(offset)
}

// nearPart returns low bits of offset that do fit an access.
func nearPart(offset int64, width isa.Width) int64 {
	if fitsScaled(offset&0xfff, width) {
		return offset & 0xfff
	}
	return offset & 0xff
}

// access emits opStore, opLoad or opLoadSigned at any offset. It may change addressScratch.
func (a *assembler) access(op opcode, width isa.Width, t, base reg, offset int64) {
	switch near := nearPart(offset, width); {
	case fitsScaled(offset, width):
		a.op(op.sized(width)|1<<24|opcode(offset/int64(width.Bytes()))<<10, 0, t, base, 0)
	case fitsUnscaled(offset):
		a.op(op.sized(width)|opcode(offset&0x1ff)<<12, 0, t, base, 0)
	case fitsArithmetic(offset - near):
		a.arithmeticImm(opAdd, 64, addressScratch, base, offset-near)
		a.access(op, width, t, addressScratch, near)
	default:
		a.movImm(addressScratch, uint64(offset))
		a.accessIndexed(op, width, t, base, addressScratch, wholeIndex, false)
	}
}

// wholeIndex is the extension of an index that has all 64 bits.
var wholeIndex = extended(64, false, 0)

// accessIndexed is access with an index, which is scaled by the size of the access or not at all.
func (a *assembler) accessIndexed(op opcode, width isa.Width, t, base, index reg, extension modifier, scaled bool) {
	if op = op.sized(width).with(extension) | 1<<11; scaled {
		op |= 1 << 12
	}
	a.op(op, 0, t, base, index)
}

// atomic emits "op s, t, [base]". If op has no s, that must be 0.
func (a *assembler) atomic(op opcode, width isa.Width, s, t, base reg) {
	a.op(op.sized(width), 0, t, base, s)
}

// maxClear is as far as the offsets of a pair of stores reach.
const maxClear = 512

// zero clears a multiple of 16 bytes. It changes vector register 0.
func (a *assembler) zero(base reg, size int) {
	const clearVector, storeVectors, storePair opcode = 0x6f00e400, 0xad000000, 0xa9007c1f
	if size > maxClear {
		panic("arm64: too much to clear")
	}
	offset := 0
	if size >= 64 {
		a.emit(clearVector)
		for ; offset+32 <= size; offset += 32 {
			a.op(storeVectors|opcode(offset/16)<<15, 0, 0, base, 0)
		}
	}
	for ; offset < size; offset += 16 {
		a.op(storePair|opcode(offset/8)<<15, 0, 0, base, 0)
	}
}
