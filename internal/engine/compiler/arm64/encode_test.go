package arm64

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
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
	t.Cleanup(func() { c.table.Check(t, "", "--triple=aarch64", "--mattr=+lse") })
	return c
}

func (c *checker) want(format string, args ...any) {
	c.table.Add(c.code, format, args...)
	c.code = nil
}

func name(width isa.Width, r reg) string {
	prefix := map[bool]string{false: "w", true: "x"}[width == 64]
	if r == zr {
		return prefix + "zr"
	}
	return fmt.Sprint(prefix, r)
}

// each puts every register but zr in every place, in both widths.
func each(visit func(w isa.Width, d, n, m reg, dName, nName, mName string)) {
	for _, w := range []isa.Width{32, 64} {
		for d := range zr {
			n, m := (d+7)%zr, (d+19)%zr
			visit(w, d, n, m, name(w, d), name(w, n), name(w, m))
		}
	}
}

var (
	arithmetic     = map[string]opcode{"add": opAdd, "adds": opAdds, "sub": opSub, "subs": opSubs}
	logical        = map[string]opcode{"and": opAnd, "orr": opOrr, "eor": opEor, "ands": opAnds}
	conditionNames = map[string]condition{"eq": eq, "ne": ne, "hs": hs, "lo": lo, "hi": hi, "ls": ls, "ge": ge, "lt": lt, "gt": gt, "le": le}
)

func TestRegisterOperations(t *testing.T) {
	c := newChecker(t)
	each(func(w isa.Width, d, n, m reg, dn, nn, mn string) {
		for text, op := range map[string]opcode{"udiv": opUdiv, "sdiv": opSdiv, "lsl": opLslv, "lsr": opLsrv, "asr": opAsrv, "mul": opcodes[ir.Mul]} {
			c.op(op, w, d, n, m)
			c.want("%s %s, %s, %s", text, dn, nn, mn)
		}
		for text, op := range map[string]opcode{"madd": opMadd, "msub": opMsub} {
			c.op(op.onto(zr-d), w, d, n, m)
			c.want("%s %s, %s, %s, %s", text, dn, nn, mn, name(w, zr-d))
		}
		for text, op := range map[string]opcode{"csel": opCsel, "csinc": opCsinc, "csinv": opCsinv, "csneg": opCsneg} {
			for condName, cond := range conditionNames {
				c.op(op.on(cond), w, d, n, zr-m)
				c.want("%s %s, %s, %s, %s", text, dn, nn, name(w, zr-m), condName)
			}
		}
		c.mov(w, d, n)
		c.op(opRev16, w, d, n, 0)
		c.op(map[isa.Width]opcode{32: opRev32, 64: opRev64}[w], w, d, n, 0)
		c.want("mov %[1]s, %[2]s; rev16 %[1]s, %[2]s; rev %[1]s, %[2]s", dn, nn)
		if w == 64 {
			c.op(opUmulh, w, d, n, m)
			c.op(opSmulh, w, d, n, m)
			c.want("umulh %[1]s, %[2]s, %[3]s; smulh %[1]s, %[2]s, %[3]s", dn, nn, mn)
			c.op(opToVector, w, scratchVector, d, 0)
			c.op(opFromVector, w, d, scratchVector, 0)
			c.jumpTo(opBr, d)
			c.jumpTo(opBlr, d)
			c.jumpTo(opRet, d)
			c.want("fmov d1, %[1]s; fmov %[1]s, d1; br %[1]s; blr %[1]s; ret %[1]s", dn)
		}
	})
}

func TestModifiers(t *testing.T) {
	c := newChecker(t)
	inverses := map[string]string{"and": "bic", "orr": "orn", "eor": "eon", "ands": "bics"}
	each(func(w isa.Width, d, n, m reg, dn, nn, mn string) {
		by := (uint64(d)*2 + 3) % uint64(w)
		for shiftName, shift := range map[string]modifier{"lsl": lsl, "lsr": lsr, "asr": asr, "ror": ror} {
			for text, op := range logical {
				c.op(op.with(shifted(shift, by)), w, d, n, m)
				c.op(op.with(complemented|shifted(shift, by)), w, d, n, m)
				c.want("%s %[3]s; %[2]s %[3]s", text, inverses[text], fmt.Sprintf("%s, %s, %s, %s #%d", dn, nn, mn, shiftName, by))
			}
			for text, op := range arithmetic {
				if shift != ror {
					c.op(op.with(shifted(shift, by)), w, d, n, m)
					c.want("%s %s, %s, %s, %s #%d", text, dn, nn, mn, shiftName, by)
				}
			}
		}
		for text, op := range arithmetic {
			for size, from := range map[string]isa.Width{"b": 8, "h": 16, "w": 32} {
				for sign, signed := range map[string]bool{"u": false, "s": true} {
					c.op(op.with(extended(from, signed, by%(maxExtendedShift+1))), w, d, n, m)
					c.want("%s %s, %s, %s, %sxt%s #%d", text, dn, nn, name(32, m), sign, size, by%(maxExtendedShift+1))
				}
			}
		}
	})
}

func TestArithmeticImmediates(t *testing.T) {
	c := newChecker(t)
	each(func(w isa.Width, d, n, _ reg, dn, nn, _ string) {
		for text, op := range arithmetic {
			for _, imm := range []int64{0, 1, 4095, 4096, 0xfff000, -1, -4095, -4096, -0xfff000} {
				c.arithmeticImm(op, w, d, n, imm)
				c.want("%s %s, %s, #%d", text, dn, nn, imm)
			}
		}
		c.arithmeticImm(opAdd, w, d, n, -0x123456)
		c.want("sub %[1]s, %[2]s, #0x123000; sub %[1]s, %[1]s, #0x456", dn, nn)
		c.arithmeticImm(opAdd, w, d, n, 1<<24)
		c.want("mov w16, #1<<24; add %s, %s, %s", dn, nn, name(w, scratch))
		c.arithmeticImm(opSubs, w, zr, n, 4097)
		c.want("mov w16, #4097; cmp %s, %s", nn, name(w, scratch))
	})
}

// allBitmasks builds every constant that a logical operation can hold, from the manual's description.
func allBitmasks(width isa.Width) map[uint64]bool {
	all := map[uint64]bool{}
	for period := 2; period <= int(width); period *= 2 {
		for ones := 1; ones < period; ones++ {
			repeated := (uint64(1)<<ones - 1) * (ir.Mask(64) / ir.Mask(isa.Width(period)))
			for rotation := range period {
				all[bits.RotateLeft64(repeated, rotation)&ir.Mask(width)] = true
			}
		}
	}
	return all
}

func TestLogicalImmediates(t *testing.T) {
	c := newChecker(t)
	for w, count := range map[isa.Width]int{32: 1302, 64: 5334} {
		all := allBitmasks(w)
		if len(all) != count || fitsLogical(0, w) || fitsLogical(ir.Mask(w), w) {
			t.Errorf("there are %d masks of %d bits, want %d, without all zeros or all ones", len(all), w, count)
		}
		for mask := range all {
			for text, op := range logical {
				c.logicalImm(op, w, 3, 21, mask)
				c.want("%s %s, %s, #%#x", text, name(w, 3), name(w, 21), mask)
			}
			for bit := range w {
				if other := mask ^ 1<<bit; fitsLogical(other, w) != all[other] {
					t.Fatalf("fitsLogical(%#x, %d) = %v", other, w, !all[other])
				}
			}
		}
	}
}

func TestMoveImmediate(t *testing.T) {
	c := newChecker(t)
	for value, text := range map[uint64]string{
		0: "mov w5, #0", 0xffff: "mov w5, #0xffff", 0x1234_0000: "mov w5, #0x12340000", 0xffff_fffe: "mov w5, #-2",
		1 << 63: "mov x5, #1<<63", ^uint64(0): "mov x5, #-1", 0xffff_1234_ffff_ffff: "movn x5, #0xedcb, lsl #32",
		0x5555_5555_5555_5555: "mov x5, #0x5555555555555555",
		0x0000_0100_1000_0000: "mov x5, #0x10000000; movk x5, #0x100, lsl #32",
		0xffff_ffff_8765_4321: "movn x5, #0xbcde; movk x5, #0x8765, lsl #16",
	} {
		c.movImm(5, value)
		c.want("%s", text)
	}

	// Play the moves for every mixture of empty, full and other quarters.
	random := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		var want, got uint64
		for range 4 {
			want = want<<16 | []uint64{0, 0xffff, random.Uint64N(1 << 16)}[random.IntN(3)]
		}
		var a assembler
		a.movImm(0, want)
		for code := a.code; len(code) > 0; code = code[4:] {
			word := binary.LittleEndian.Uint32(code)
			at, width := word>>21&3*16, isa.Width(32<<(word>>31))
			switch piece := uint64(uint16(word>>5)) << at; opcode(word) & 0x7f800000 {
			case opMovz:
				got = piece
			case opMovn:
				got = ^piece & ir.Mask(width)
			case opMovk:
				got = (got&^(0xffff<<at) | piece) & ir.Mask(width)
			default:
				c.movImm(0, want)
				c.want("orr %s, %s, #%#x", name(width, 0), name(width, zr), want)
				got = want
			}
		}
		if got != want || len(a.code) > 16 {
			t.Fatalf("%x gives %#x, want %#x", a.code, got, want)
		}
	}
}

func TestBitFields(t *testing.T) {
	c := newChecker(t)
	for _, w := range []isa.Width{32, 64} {
		operands := name(w, 9) + ", " + name(w, 22)
		for at := range uint64(w) {
			c.rotateLeft(w, 9, 22, at)
			c.want("ror %s, #%d", operands, (uint64(w)-at)%uint64(w))
			for size := uint64(1); at+size <= uint64(w); size++ {
				c.extract(opUbfm, w, 9, 22, at, size)
				c.extract(opSbfm, w, 9, 22, at, size)
				c.deposit(w, 9, 22, at, size)
				c.want("ubfx %[1]s; sbfx %[1]s; ubfiz %[1]s", fmt.Sprintf("%s, #%d, #%d", operands, at, size))
			}
		}
	}
}

func TestAccesses(t *testing.T) {
	c := newChecker(t)
	for _, form := range []struct {
		text            string
		op              opcode
		width, register isa.Width
	}{
		{"strb", opStore, 8, 32}, {"strh", opStore, 16, 32}, {"str", opStore, 32, 32}, {"str", opStore, 64, 64},
		{"ldrb", opLoad, 8, 32}, {"ldrh", opLoad, 16, 32}, {"ldr", opLoad, 32, 32}, {"ldr", opLoad, 64, 64},
		{"ldrsb", opLoadSigned, 8, 64}, {"ldrsh", opLoadSigned, 16, 64}, {"ldrsw", opLoadSigned, 32, 64},
	} {
		size := int64(form.width.Bytes())
		for base := range zr {
			r, index := zr-base, (base+5)%zr
			start := form.text + " " + name(form.register, r)
			for _, offset := range []int64{-256, -1, 0, 1, size, 255, 256, 4095 * size} {
				c.access(form.op, form.width, r, base, offset)
				c.want("%s, [x%d, #%d]", start, base, offset)
			}
			c.access(form.op, form.width, r, base, 0x12340)
			c.want("add x17, x%d, #0x12000; %s, [x17, #0x340]", base, start)
			c.access(form.op, form.width, r, base, -264)
			c.want("sub x17, x%d, #0x1000; %s, [x17, #0xef8]", base, start)
			c.access(form.op, form.width, r, base, 1<<24)
			c.want("mov w17, #1<<24; %s, [x%d, x17]", start, base)
			for text, how := range map[string]modifier{"x%d, lsl": wholeIndex, "w%d, uxtw": extended(32, false, 0), "w%d, sxtw": extended(32, true, 0)} {
				c.accessIndexed(form.op, form.width, r, base, index, how, true)
				c.want("%s, [x%d, %s #%d]", start, base, fmt.Sprintf(text, index), bits.TrailingZeros64(uint64(size)))
			}
			c.accessIndexed(form.op, form.width, r, base, index, extended(32, true, 0), false)
			c.want("%s, [x%d, w%d, sxtw]", start, base, index)
		}
	}
	c.zero(7, 48)
	c.want("stp xzr, xzr, [x7]; stp xzr, xzr, [x7, #16]; stp xzr, xzr, [x7, #32]")
	c.zero(20, maxClear-16)
	text := "movi v0.2d, #0"
	for offset := 0; offset < maxClear-32; offset += 32 {
		text += fmt.Sprintf("; stp q0, q0, [x20, #%d]", offset)
	}
	c.want("%s; stp xzr, xzr, [x20, #480]", text)
}

// Emulation cannot show that an access is weakly ordered, so these pin each sequence.
func TestAtomics(t *testing.T) {
	c := newChecker(t)
	for suffix, width := range map[string]isa.Width{"b": 8, "h": 16, "": 64} {
		c.atomic(opLdar, width, 0, 3, 20)
		c.atomic(opStlr, width, 0, 3, 20)
		c.want("ldar%[1]s %[2]s, [x20]; stlr%[1]s %[2]s, [x20]", suffix, name(width, 3))
	}
	for _, w := range []isa.Width{32, 64} {
		old, x, temp := name(w, 3), name(w, 21), name(w, scratch)
		for op, texts := range map[isa.Op][2]string{
			isa.AtomicAdd: {"stadd %[2]s", "add"}, isa.AtomicFetchAdd: {"ldaddal %[2]s, %[1]s", "add"},
			isa.AtomicOr: {"stset %[2]s", "orr"}, isa.AtomicFetchOr: {"ldsetal %[2]s, %[1]s", "orr"},
			isa.AtomicXor: {"steor %[2]s", "eor"}, isa.AtomicFetchXor: {"ldeoral %[2]s, %[1]s", "eor"},
			isa.AtomicAnd: {"mvn %[3]s, %[2]s; stclr %[3]s", "and"}, isa.AtomicFetchAnd: {"mvn %[3]s, %[2]s; ldclral %[3]s, %[1]s", "and"},
		} {
			c.updateLSE(updates[op], w, 3, 20, 21)
			c.want(texts[0]+", [x20]", old, x, temp)
			c.updateLLSC(updates[op], w, 3, 20, 21)
			ending := "stxr w17, %[3]s, [x20]; cbnz w17, #-12"
			if op != isa.AtomicAdd && op != isa.AtomicOr && op != isa.AtomicXor && op != isa.AtomicAnd {
				ending = "stlxr w17, %[3]s, [x20]; cbnz w17, #-12; dmb ish"
			}
			c.want("ldxr %[1]s, [x20]; "+texts[1]+" %[3]s, %[1]s, %[2]s; "+ending, old, x, temp)
		}
		c.updateLSE(updates[isa.AtomicXchg], w, 3, 20, 21)
		c.atomic(opCasal, w, 3, 21, 20)
		c.want("swpal %[2]s, %[1]s, [x20]; casal %[1]s, %[2]s, [x20]", old, x)
		c.updateLLSC(updates[isa.AtomicXchg], w, 3, 20, 21)
		c.want("ldxr %s, [x20]; stlxr w17, %s, [x20]; cbnz w17, #-8; dmb ish", old, x)
		c.compareAndSwapLLSC(w, 3, 20, 21, 9)
		c.want("ldxr %[1]s, [x20]; cmp %[1]s, %[3]s; b.ne #12; stlxr w17, %[2]s, [x20]; cbnz w17, #-16; dmb ish", old, x, name(w, 9))
	}
}

func (c *checker) fill(g native.Fixup, distance int) {
	g.Size = c.Shrink(g, distance)
	c.code = c.Fill(nil, g, distance)
}

func TestBranches(t *testing.T) {
	const jumpLimit = 128 << 20
	c := newChecker(t)
	check := func(t test, text, opposite string, limit int) {
		for _, distance := range []int{0, 4, -4, limit - 4, -limit} {
			c.fill(fixup(native.BranchFixup, uint32(t)), distance)
			c.want("%s #%d", text, distance)
		}
		for _, distance := range []int{limit, -limit - 4, jumpLimit, -jumpLimit + 4} {
			c.fill(fixup(native.BranchFixup, uint32(t)), distance)
			c.want("%s #8; b #%d", opposite, distance-4)
		}
		c.fill(fixup(native.BranchFixup, uint32(t)), jumpLimit+4)
		c.want("%s #16; adrp x16, #%d; add x16, x16, #4; br x16", opposite, jumpLimit)
		c.fill(fixup(native.BranchFixup, uint32(t)), -jumpLimit)
		c.want("%s #16; adrp x16, #%d; add x16, x16, #0; br x16", opposite, -jumpLimit)
	}
	for text, opposite := range map[string]string{"eq": "ne", "hs": "lo", "hi": "ls", "ge": "lt", "gt": "le"} {
		check(ifFlags(conditionNames[text]), "b."+text, "b."+opposite, 1<<20)
		check(ifFlags(conditionNames[opposite]), "b."+opposite, "b."+text, 1<<20)
	}
	each(func(w isa.Width, r, _, _ reg, rn, _, _ string) {
		check(ifZero(w, r), "cbz "+rn+",", "cbnz "+rn+",", 1<<20)
		bit := int(w) - 1 - int(r)
		operands := fmt.Sprintf("%s, #%d,", rn, bit)
		check(ifClear(r, bit).not(), "tbnz "+operands, "tbz "+operands, 32<<10)
	})
	for text, kind := range map[string]native.FixupKind{"b": native.JumpFixup, "bl": native.CallFixup} {
		for _, distance := range []int{8, jumpLimit - 4, -jumpLimit} {
			c.fill(fixup(kind, 0), distance)
			c.want("%s #%d", text, distance)
		}
		for _, distance := range []int{jumpLimit, -jumpLimit - 4, 0x1234_7678, -0x1234_5678} {
			c.fill(fixup(kind, 0), distance)
			c.want("adrp x16, #%d; add x16, x16, #%d; %sr x16", distance&^0xfff, distance&0xfff, text)
		}
	}
	for _, distance := range []int{8, 1<<20 - 4, -1 << 20} {
		c.fill(fixup(native.AddressFixup, uint32(scratch)), distance)
		c.want("adr x16, #%d", distance)
	}
	for _, distance := range []int{1 << 20, -1<<20 - 4, 0x1234_5678} {
		c.fill(fixup(native.AddressFixup, uint32(scratch)), distance)
		c.want("adrp x16, #%d; add x16, x16, #%d", distance&^0xfff, distance&0xfff)
	}
	c.code = c.Fill(nil, native.Fixup{Kind: native.AlignFixup, Size: 8}, 0)
	c.want("nop; nop")
}

func fixup(kind native.FixupKind, test uint32) native.Fixup {
	return native.Fixup{Kind: kind, Test: test, Size: new(assembler).MaxSize(kind)}
}
