package arm64

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/isa"
)

// A test is a conditional branch without its distance.
type test uint32

const (
	testFlags test = 0x54000000 // b.cond
	testZero  test = 0x34000000 // cbz
	testBit   test = 0x36000000 // tbz
	testKind  test = 0x7e000000
)

func ifFlags(cond condition) test { return testFlags | test(cond) }

func ifZero(width isa.Width, r reg) test { return testZero | test(width/64)<<31 | test(r) }

func ifClear(r reg, bit int) test { return testBit | test(bit/32)<<31 | test(bit%32)<<19 | test(r) }

func (t test) not() test {
	if t&testKind == testFlags {
		return t ^ 1
	}
	return t ^ 1<<24
}

// is returns t or its opposite.
func (t test) is(outcome bool) test {
	if outcome {
		return t
	}
	return t.not()
}

// A reach is how many bits an instruction has for its distance, which counts instructions.
type reach uint8

const jumpReach, addressReach reach = 26, 19

func (t test) reach() reach {
	if t&testKind == testBit {
		return 14
	}
	return 19
}

func (r reach) covers(distance int) bool { return -2<<r <= distance && distance < 2<<r }

func (r reach) field(distance int) opcode { return opcode(distance/4) & (1<<r - 1) }

func (a *assembler) branch(t test, distance int) { a.emit(opcode(t) | t.reach().field(distance)<<5) }

// The sizes of a jump or a call. A branch that cannot reach skips over a jump.
const (
	near = 4
	far  = 12
)

// alignment is what Arm's optimisation guides ask of a loop or a function, at least.
const alignment = 16

// MaxSize implements native.Filler.
func (*assembler) MaxSize(kind native.FixupKind) uint8 {
	return [...]uint8{native.JumpFixup: far, native.BranchFixup: near + far, native.CallFixup: far, native.AddressFixup: far - near, native.AlignFixup: alignment}[kind]
}

// Shrink implements native.Filler.
func (*assembler) Shrink(f native.Fixup, distance int) uint8 {
	switch {
	case f.Kind == native.AddressFixup:
		if addressReach.covers(distance) {
			return near
		}
	case f.Kind != native.BranchFixup:
		if jumpReach.covers(distance) {
			return near
		}
	case test(f.Test).reach().covers(distance):
		return near
	case jumpReach.covers(distance - near):
		return near + near
	}
	return f.Size
}

// Fill implements native.Filler.
func (*assembler) Fill(code []byte, f native.Fixup, distance int) []byte {
	a, size := assembler{code}, int(f.Size)
	switch {
	case f.Kind == native.AlignFixup:
		for range size / 4 {
			a.emit(opNop)
		}
	case f.Kind == native.AddressFixup:
		a.address(reg(f.Test), size, distance)
	case f.Kind == native.CallFixup:
		a.transfer(opBl, opBlr, size, distance)
	case f.Kind == native.JumpFixup:
		a.transfer(opB, opBr, size, distance)
	case size == near:
		a.branch(test(f.Test), distance)
	default:
		a.branch(test(f.Test).not(), size)
		a.transfer(opB, opBr, size-near, distance-near)
	}
	return a.code
}

// transfer emits a jump or a call. A far one changes scratch.
func (a *assembler) transfer(direct, indirect opcode, size, distance int) {
	if size == near {
		a.emit(direct | jumpReach.field(distance))
		return
	}
	a.address(scratch, size-near, distance)
	a.jumpTo(indirect, scratch)
}

// address finds a place in the code. The far form relies on the code starting at a page.
func (a *assembler) address(d reg, size, distance int) {
	if size == near {
		a.op(opAdr|addressReach.field(distance)<<5, 0, d, 0, 0)
		return
	}
	target := len(a.code) + distance
	pages := opcode(target>>12 - len(a.code)>>12)
	a.op(opAdrp|pages&3<<29|pages>>2&(1<<19-1)<<5, 0, d, 0, 0)
	a.arithmeticImm(opAdd, 64, d, d, int64(target&0xfff))
}
