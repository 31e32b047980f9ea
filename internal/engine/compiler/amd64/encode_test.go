package amd64

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"golang.org/x/arch/x86/x86asm"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/native"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
	"github.com/bpfvm/bpfvm/isa"
)

// A checker collects what its assembler emits, with what each piece should be.
type checker struct {
	assembler
	table compilertest.Encodings
}

func newChecker(t *testing.T) *checker {
	c := &checker{}
	t.Cleanup(func() { c.table.Check(t, ".intel_syntax noprefix", "--triple=x86_64") })
	return c
}

func (c *checker) want(format string, args ...any) {
	c.table.Add(c.code, format, args...)
	c.code = nil
}

var registerNames = map[isa.Width][]string{
	8:  strings.Fields("al cl dl bl spl bpl sil dil r8b r9b r10b r11b r12b r13b r14b r15b"),
	16: strings.Fields("ax cx dx bx sp bp si di r8w r9w r10w r11w r12w r13w r14w r15w"),
	32: strings.Fields("eax ecx edx ebx esp ebp esi edi r8d r9d r10d r11d r12d r13d r14d r15d"),
	64: strings.Fields("rax rcx rdx rbx rsp rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15"),
}

func name(width isa.Width, r reg) string { return registerNames[width][r] }

func (o operand) text(width isa.Width) string {
	if !o.isMemory {
		return name(width, o.base)
	}
	return map[isa.Width]string{8: "byte", 16: "word", 32: "dword", 64: "qword"}[width] + " ptr " + o.address()
}

func (o operand) address() string {
	var terms string
	if o.base != noReg {
		terms = name(64, o.base) + " + "
	}
	if o.index != noReg {
		terms += fmt.Sprintf("%d*%s + ", 1<<o.scale, name(64, o.index))
	}
	return fmt.Sprintf("[%s%d]", terms, o.disp)
}

// each puts every register on either side, and every base in memory.
func each(widths []isa.Width, visit func(w isa.Width, r reg, rm operand)) {
	for _, w := range widths {
		for r := range r15 + 1 {
			for _, rm := range []operand{direct((r + 3) % 16), direct((r + 8) % 16), at((r+5)%16, 0), indexed((r+1)%16, r|1, 2, -200)} {
				visit(w, r, rm)
			}
		}
	}
}

var (
	words      = []isa.Width{32, 64}
	arithmetic = map[string]opcode{"add": opAdd, "or": opOr, "and": opAnd, "sub": opSub, "xor": opXor, "cmp": opCmp}
)

func TestAddresses(t *testing.T) {
	c := newChecker(t)
	all := []reg{noReg}
	for r := range r15 + 1 {
		all = append(all, r)
	}
	for _, base := range all {
		for _, index := range all {
			for i, disp := range []int{0, 0, 1, 127, 128, -128, -129, math.MaxInt32, math.MinInt32} {
				address := indexed(base, index, uint8(i%4), disp)
				if index == noReg {
					address.scale = 0
				}
				if index != rsp {
					c.op(opLea, 64, r9, address)
					c.want("lea r9, %s", address.address())
				}
			}
		}
	}
}

func TestTwoOperands(t *testing.T) {
	c := newChecker(t)
	conditionNames := map[string]condition{
		"b": below, "ae": aboveOrEqual, "e": equal, "ne": notEqual, "be": belowOrEqual, "a": above,
		"l": less, "ge": notLess, "le": notGreater, "g": greater,
	}
	each(words, func(w isa.Width, r reg, rm operand) {
		forward, backward := name(w, r)+", "+rm.text(w), rm.text(w)+", "+name(w, r)
		for text, op := range map[string]opcode{"popcnt": opPopcnt, "lzcnt": opLzcnt, "tzcnt": opTzcnt, "bsr": opBsr, "bsf": opBsf} {
			c.op(op, w, r, rm)
			c.want("%s %s", text, forward)
		}
		for text, op := range arithmetic {
			c.op(op, w, r, rm)
			c.op(op-2, w, r, rm)
			c.want("%[1]s %[2]s; %[1]s %[3]s", text, forward, backward)
		}
		c.op(opMov, w, r, rm)
		c.op(opImul, w, r, rm)
		c.op(opTest, w, r, rm)
		c.want("mov %[1]s; imul %[1]s; test %[2]s", forward, backward)
		for text, cond := range conditionNames {
			c.op(opCmov+opcode(cond), w, r, rm)
			c.op(opSetcc+opcode(cond), 32, 0, rm)
			c.want("cmov%[1]s %[2]s; set%[1]s %[3]s", text, forward, rm.text(8))
		}
		for _, from := range []isa.Width{8, 16} {
			c.op(zeroExtensions[from/8], w, r, rm)
			c.op(signExtensions[from/8], w, r, rm)
			c.want("movzx %[1]s, %[2]s; movsx %[1]s, %[2]s", name(w, r), rm.text(from))
		}
		c.op(opMovsx32, 64, r, rm)
		c.want("movsxd %s, %s", name(64, r), rm.text(32))
		if rm.isMemory {
			c.op(opLoadBE, w, r, rm)
			c.op(opXchg, w, r, rm)
			c.op(opXadd, w, r, rm)
			c.op(opCmpXchg, w, r, rm)
			c.want("movbe %[1]s; xchg %[2]s; xadd %[2]s; cmpxchg %[2]s", forward, backward)
		}
	})
}

func TestStores(t *testing.T) {
	c := newChecker(t)
	each([]isa.Width{8, 16, 32, 64}, func(w isa.Width, r reg, rm operand) {
		if !rm.isMemory {
			return
		}
		c.sized(opStore, w, r, rm)
		c.storeImm(w, rm, ^uint64(99))
		c.want("mov %[1]s, %[2]s; mov %[1]s, -100", rm.text(w), name(w, r))
		if w > 8 {
			c.op(opStoreBE, w, r, rm)
			c.want("movbe %s, %s", rm.text(w), name(w, r))
		}
	})
}

func TestOneOperand(t *testing.T) {
	c := newChecker(t)
	each(words, func(w isa.Width, r reg, rm operand) {
		for text, ext := range map[string]reg{"not": extNot, "neg": extNeg, "mul": extMul, "imul": extImul, "div": extDiv, "idiv": extIdiv} {
			c.op(opUnary, w, ext, rm)
			c.want("%s %s", text, rm.text(w))
		}
		for text, ext := range map[string]reg{"rol": extRol, "shl": extShl, "shr": extShr, "sar": extSar} {
			c.op(opShiftCL, w, ext, rm)
			c.shiftImm(ext, w, r, 31)
			c.want("%[1]s %[2]s, cl; %[1]s %[3]s, 31", text, rm.text(w), name(w, r))
		}
		for text, ext := range map[string]reg{"call": extCall, "jmp": extJmp, "push": extPush} {
			c.op(opIndirect, 32, ext, rm)
			c.want("%s %s", text, rm.text(64))
		}
		c.op(opPop, 32, 0, rm)
		c.bswap(w, r)
		c.want("pop %s; bswap %s", rm.text(64), name(w, r))
	})
}

func TestImmediates(t *testing.T) {
	c := newChecker(t)
	each(words, func(w isa.Width, r reg, rm operand) {
		for text, op := range arithmetic {
			for _, imm := range []int32{0, 127, 128, -128, -129, math.MaxInt32, math.MinInt32} {
				c.opImm(op, w, rm, imm)
				c.want("%s %s, %d", text, rm.text(w), imm)
			}
		}
		c.op(opImulImm, w, r, rm)
		c.imm(1000, 32)
		c.op(opUnary, w, extTest, rm)
		c.imm(1000, 32)
		c.want("imul %[1]s, %[2]s, 1000; test %[2]s, 1000", name(w, r), rm.text(w))
	})
	for r := range r15 + 1 {
		for _, value := range []uint64{0, math.MaxUint32, ^uint64(math.MaxInt32), 1 << 32, ^uint64(1 << 31)} {
			c.movImm(r, value)
		}
		c.want("xor %[1]s, %[1]s; mov %[1]s, 0xffffffff; mov %[2]s, -0x80000000; movabs %[2]s, 0x100000000; movabs %[2]s, -0x80000001", name(32, r), name(64, r))
	}
}

func TestVectorEncodings(t *testing.T) {
	c := newChecker(t)
	each(words, func(w isa.Width, r reg, rm operand) {
		for text, op := range map[string]vexOpcode{"shlx": vexShlx, "shrx": vexShrx, "sarx": vexSarx} {
			c.vex(op, w, r, r15-r, rm)
			c.want("%s %s, %s, %s", text, name(w, r), rm.text(w), name(w, r15-r))
		}
		c.vex(vexRorx, w, r, 0, rm)
		c.imm(7, 8)
		c.want("rorx %s, %s, 7", name(w, r), rm.text(w))
		if !rm.isMemory {
			c.op(opToXMM, 64, 1, rm)
			c.op(opFromXMM, 64, 1, rm)
			c.want("movq xmm1, %[1]s; movq %[1]s, xmm1", rm.text(64))
			return
		}
		c.op(opXorps, 32, 0, direct(0))
		c.op(opStoreXMM, 32, 0, rm)
		c.vex(vexXorps, 32, 0, 0, direct(0))
		c.vex(vexStoreYMM, 32, 0, 0, rm)
		c.want("xorps xmm0, xmm0; movups %[1]s, xmm0; vxorps xmm0, xmm0, xmm0; vmovups %[1]s, ymm0", rm.address())
	})
}

func TestAddressFixups(t *testing.T) {
	c := newChecker(t)
	for r := range r15 + 1 {
		for _, distance := range []int{7, 8, -100, 1 << 30} {
			g := fixup(native.AddressFixup, uint32(r))
			g.Size = c.Shrink(g, distance)
			c.code = c.Fill(nil, g, distance)
			c.want("lea %s, [rip + %d]", name(64, r), distance-len(c.code))
		}
	}
}

// llvm-mc leaves a jump's distance to the linker, so Go's disassembler judges these.
func TestFixups(t *testing.T) {
	var a assembler
	for op, g := range map[x86asm.Op]native.Fixup{
		x86asm.JMP: fixup(native.JumpFixup, 0), x86asm.CALL: fixup(native.CallFixup, 0),
		x86asm.JB: fixup(native.BranchFixup, uint32(below)), x86asm.JLE: fixup(native.BranchFixup, uint32(greater.not())),
	} {
		for distance, short := range map[int]bool{0: true, 129: true, 130: false, -126: true, -127: false, 1 << 30: false, -1 << 30: false} {
			g := g
			g.Size = a.Shrink(g, distance)
			code := a.Fill(nil, g, distance)
			inst, err := x86asm.Decode(code, 64)
			if err != nil || inst.Op != op || inst.Len != int(g.Size) || inst.Args[0] != x86asm.Rel(distance-len(code)) ||
				(len(code) == shortJump) != (short && op != x86asm.CALL) {
				t.Errorf("%v by %d is %x: %v, %v", op, distance, code, inst, err)
			}
		}
	}
	for size := range uint8(loopAlignment) {
		code := a.Fill(nil, native.Fixup{Kind: native.AlignFixup, Size: size}, 0)
		if len(code) != int(size) {
			t.Errorf("padding of %d bytes is %x", size, code)
		}
		for len(code) > 0 {
			inst, err := x86asm.Decode(code, 64)
			if err != nil || inst.Op != x86asm.NOP {
				t.Fatalf("padding has %x: %v, %v", code, inst, err)
			}
			code = code[inst.Len:]
		}
	}
}

func fixup(kind native.FixupKind, test uint32) native.Fixup {
	return native.Fixup{Kind: kind, Test: test, Size: new(assembler).MaxSize(kind)}
}
