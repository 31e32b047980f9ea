package isa

//go:generate go test -run TestReferenceIsFresh -update

import (
	"fmt"
	"slices"
)

// Parts of an opcode, from RFC 9669 sections 3.3, 4 and 5.
const (
	classLD    = 0x00
	classLDX   = 0x01
	classST    = 0x02
	classSTX   = 0x03
	classALU   = 0x04
	classJMP   = 0x05
	classJMP32 = 0x06
	classALU64 = 0x07

	sourceRegister = 0x08

	modeABS    = 0x20
	modeIND    = 0x40
	modeMEM    = 0x60
	modeMEMSX  = 0x80
	modeATOMIC = 0xc0

	atomicFetch = 0x01
)

// table is the instruction set. Any encoding that is not here is refused.
var table = slices.Concat(
	arithmetic(Add, 0x00, 0, Base32, Base64, "add", "+="),
	arithmetic(Sub, 0x10, 0, Base32, Base64, "sub", "-="),
	arithmetic(Mul, 0x20, 0, DivMul32, DivMul64, "mul", "*="),
	arithmetic(Div, 0x30, 0, DivMul32, DivMul64, "div", "/="),
	arithmetic(SDiv, 0x30, 1, DivMul32, DivMul64, "sdiv", "s/="),
	arithmetic(Or, 0x40, 0, Base32, Base64, "or", "|="),
	arithmetic(And, 0x50, 0, Base32, Base64, "and", "&="),
	arithmetic(Lsh, 0x60, 0, Base32, Base64, "lsh", "<<="),
	arithmetic(Rsh, 0x70, 0, Base32, Base64, "rsh", ">>="),
	arithmetic(Mod, 0x90, 0, DivMul32, DivMul64, "mod", "%="),
	arithmetic(SMod, 0x90, 1, DivMul32, DivMul64, "smod", "s%="),
	arithmetic(Xor, 0xa0, 0, Base32, Base64, "xor", "^="),
	arithmetic(Mov, 0xb0, 0, Base32, Base64, "mov", "="),
	arithmetic(Arsh, 0xc0, 0, Base32, Base64, "arsh", "s>>="),
	row(Neg, 32, Base32, Instruction{Opcode: 0x84}, "neg32 %r{dst}", "w{dst} = -w{dst}"),
	row(Neg, 64, Base64, Instruction{Opcode: 0x87}, "neg %r{dst}", "r{dst} = -r{dst}"),
	row(MovSX, 32, Base32, Instruction{Opcode: 0xbc, Offset: 8}, "movsx832 %r{dst}, %r{src}", "w{dst} = (s8)w{src}"),
	row(MovSX, 32, Base32, Instruction{Opcode: 0xbc, Offset: 16}, "movsx1632 %r{dst}, %r{src}", "w{dst} = (s16)w{src}"),
	row(MovSX, 64, Base64, Instruction{Opcode: 0xbf, Offset: 8}, "movsx864 %r{dst}, %r{src}", "r{dst} = (s8)r{src}"),
	row(MovSX, 64, Base64, Instruction{Opcode: 0xbf, Offset: 16}, "movsx1664 %r{dst}, %r{src}", "r{dst} = (s16)r{src}"),
	row(MovSX, 64, Base64, Instruction{Opcode: 0xbf, Offset: 32}, "movsx3264 %r{dst}, %r{src}", "r{dst} = (s32)r{src}"),
	swaps(ToLittleEndian, 0xd4, "le"),
	swaps(ToBigEndian, 0xdc, "be"),
	swaps(ByteSwap, 0xd7, "bswap"),

	row(Jump, 64, Base32, Instruction{Opcode: 0x05}, "ja {jump}", "goto {jump}"),
	row(Jump, 32, Base32, Instruction{Opcode: 0x06}, "ja32 {far}", "gotol {far}"),
	conditions(JumpEq, 0x10, "jeq", "=="),
	conditions(JumpGt, 0x20, "jgt", ">"),
	conditions(JumpGe, 0x30, "jge", ">="),
	conditions(JumpSet, 0x40, "jset", "&"),
	conditions(JumpNe, 0x50, "jne", "!="),
	conditions(JumpSGt, 0x60, "jsgt", "s>"),
	conditions(JumpSGe, 0x70, "jsge", "s>="),
	conditions(JumpLt, 0xa0, "jlt", "<"),
	conditions(JumpLe, 0xb0, "jle", "<="),
	conditions(JumpSLt, 0xc0, "jslt", "s<"),
	conditions(JumpSLe, 0xd0, "jsle", "s<="),
	row(MayGoto, 64, GroupMayGoto, Instruction{Opcode: 0xe5}, "may_goto {jump}", "may_goto {jump}"),

	row(CallHelper, 64, Base32, Instruction{Opcode: 0x85}, "call {imm}", "call {imm}"),
	row(CallLocal, 64, Base32, Instruction{Opcode: 0x85, Src: 1}, "call local {far}", "call pc{far}"),
	row(CallBTF, 64, Base32, Instruction{Opcode: 0x85, Src: 2}, "call btf {imm}", "call btf {imm}"),
	row(CallRegister, 64, GroupCallX, Instruction{Opcode: 0x8d}, "call %r{dst}", "callx r{dst}"),
	row(CallRegister, 64, GroupCallX, Instruction{Opcode: 0x8d}, "call imm %r{imm}", "callx imm r{imm}"),
	row(Exit, 64, Base32, Instruction{Opcode: 0x95}, "exit", "exit"),

	accesses(access{8, 0x10, "b", "w", Base32}),
	accesses(access{16, 0x08, "h", "w", Base32}),
	accesses(access{32, 0x00, "w", "w", Base32}),
	accesses(access{64, 0x18, "dw", "r", Base64}),
	atomics(access{32, 0x00, "32", "w", Atomic32}, "xchg32_32", "cmpxchg32_32"),
	atomics(access{64, 0x18, "", "r", Atomic64}, "xchg_64", "cmpxchg_64"),

	wide(LoadImm64, 0, "{imm64}", "{imm64} ll"),
	wide(LoadMapByFD, 1, "map_by_fd({imm})", "map_by_fd({imm})"),
	wide(LoadMapValueByFD, 2, "map_val(map_by_fd({imm})){+next}", "map_val(map_by_fd({imm})) {+next}"),
	wide(LoadVariable, 3, "var_addr({imm})", "var_addr({imm})"),
	wide(LoadCodeAddress, 4, "code_addr({far})", "code_addr({far})"),
	wide(LoadMapByIndex, 5, "map_by_idx({imm})", "map_by_idx({imm})"),
	wide(LoadMapValueByIndex, 6, "map_val(map_by_idx({imm})){+next}", "map_val(map_by_idx({imm})) {+next}"),
)

// arithmetic returns a binary operation in both widths, with each kind of source.
func arithmetic(op Op, code uint8, offset int16, group32, group64 Groups, name, sign string) []*Form {
	fixed := func(bits uint8) Instruction { return Instruction{Opcode: code | bits, Offset: offset} }
	return slices.Concat(
		row(op, 32, group32, fixed(classALU), name+"32 %r{dst}, {imm}", "w{dst} "+sign+" {imm}"),
		row(op, 32, group32, fixed(classALU|sourceRegister), name+"32 %r{dst}, %r{src}", "w{dst} "+sign+" w{src}"),
		row(op, 64, group64, fixed(classALU64), name+" %r{dst}, {imm}", "r{dst} "+sign+" {imm}"),
		row(op, 64, group64, fixed(classALU64|sourceRegister), name+" %r{dst}, %r{src}", "r{dst} "+sign+" r{src}"),
	)
}

// conditions returns a conditional jump in both widths, with each kind of source.
func conditions(op Op, code uint8, name, sign string) []*Form {
	fixed := func(bits uint8) Instruction { return Instruction{Opcode: code | bits} }
	return slices.Concat(
		row(op, 32, Base32, fixed(classJMP32), name+"32 %r{dst}, {imm}, {jump}", "if w{dst} "+sign+" {imm} goto {jump}"),
		row(op, 32, Base32, fixed(classJMP32|sourceRegister), name+"32 %r{dst}, %r{src}, {jump}", "if w{dst} "+sign+" w{src} goto {jump}"),
		row(op, 64, Base64, fixed(classJMP), name+" %r{dst}, {imm}, {jump}", "if r{dst} "+sign+" {imm} goto {jump}"),
		row(op, 64, Base64, fixed(classJMP|sourceRegister), name+" %r{dst}, %r{src}, {jump}", "if r{dst} "+sign+" r{src} goto {jump}"),
	)
}

// swaps returns a byte swap in its three widths.
func swaps(op Op, opcode uint8, name string) []*Form {
	swap := func(width Width, group Groups) []*Form {
		name := fmt.Sprint(name, width)
		return row(op, width, group, Instruction{Opcode: opcode, Imm: int32(width)}, name+" %r{dst}", "r{dst} = "+name+" r{dst}")
	}
	return slices.Concat(swap(16, Base32), swap(32, Base32), swap(64, Base64))
}

// An access is one size of memory access, and how the syntaxes spell it.
type access struct {
	width    Width
	sizeBits uint8
	suffix   string // ends the mnemonic
	register string // starts LLVM's name for a register of this size
	group    Groups
}

func (a access) fixed(bits uint8, imm int32) Instruction {
	return Instruction{Opcode: bits | a.sizeBits, Imm: imm}
}

// pointer spells base plus the offset as LLVM does.
func (a access) pointer(base string) string {
	return fmt.Sprintf("(u%d *)(r{%s} {+off})", a.width, base)
}

// accesses returns the loads and stores of one size.
func accesses(a access) []*Form {
	from, to := a.pointer("src"), a.pointer("dst")
	ordered := a.fixed(classSTX|modeATOMIC, 0x100)
	release := a.fixed(classSTX|modeATOMIC, 0x110)
	forms := slices.Concat(
		row(Load, a.width, a.group, a.fixed(classLDX|modeMEM, 0), "ldx"+a.suffix+" %r{dst}, [%r{src}{+off}]", "r{dst} = *"+from),
		row(Store, a.width, a.group, a.fixed(classST|modeMEM, 0), "st"+a.suffix+" [%r{dst}{+off}], {imm}", "*"+to+" = {imm}"),
		row(Store, a.width, a.group, a.fixed(classSTX|modeMEM, 0), "stx"+a.suffix+" [%r{dst}{+off}], %r{src}", "*"+to+" = r{src}"),
		row(LoadAcquire, a.width, GroupAcquireRelease, ordered, "ldacq"+a.suffix+" %r{dst}, [%r{src}{+off}]", a.register+"{dst} = load_acquire("+from+")"),
		row(StoreRelease, a.width, GroupAcquireRelease, release, "strel"+a.suffix+" [%r{dst}{+off}], %r{src}", "store_release("+to+", "+a.register+"{src})"),
	)
	if a.width == 64 {
		return forms
	}
	signed := fmt.Sprintf("r{dst} = *(s%d *)(r{src} {+off})", a.width)
	packet := fmt.Sprintf("r0 = *(u%d *)skb", a.width)
	return slices.Concat(forms,
		row(LoadSX, a.width, a.group, a.fixed(classLDX|modeMEMSX, 0), "ldxs"+a.suffix+" %r{dst}, [%r{src}{+off}]", signed),
		row(LoadPacket, a.width, Packet, a.fixed(classLD|modeABS, 0), "ldabs"+a.suffix+" {imm}", packet+"[{imm}]"),
		row(LoadPacket, a.width, Packet, a.fixed(classLD|modeIND, 0), "ldind"+a.suffix+" %r{src}, {imm}", packet+"[r{src} + {imm}]"),
	)
}

// atomics returns the read-modify-write operations of one size.
func atomics(a access, xchg, cmpxchg string) []*Form {
	src, r0 := a.register+"{src}", a.register+"0"
	atomic := func(op Op, imm int32, name, llvm string) []*Form {
		return row(op, a.width, a.group, a.fixed(classSTX|modeATOMIC, imm), "lock "+name+a.suffix+" [%r{dst}{+off}], %r{src}", llvm)
	}
	withFetch := func(plain, fetch Op, imm int32, name, sign string) []*Form {
		return slices.Concat(
			atomic(plain, imm, name, "lock *"+a.pointer("dst")+" "+sign+" "+src),
			atomic(fetch, imm|atomicFetch, "fetch "+name, src+" = atomic_fetch_"+name+"("+a.pointer("dst")+", "+src+")"),
		)
	}
	return slices.Concat(
		withFetch(AtomicAdd, AtomicFetchAdd, 0x00, "add", "+="),
		withFetch(AtomicOr, AtomicFetchOr, 0x40, "or", "|="),
		withFetch(AtomicAnd, AtomicFetchAnd, 0x50, "and", "&="),
		withFetch(AtomicXor, AtomicFetchXor, 0xa0, "xor", "^="),
		atomic(AtomicXchg, 0xe0|atomicFetch, "xchg", src+" = "+xchg+"(r{dst} {+off}, "+src+")"),
		atomic(AtomicCmpXchg, 0xf0|atomicFetch, "cmpxchg", r0+" = "+cmpxchg+"(r{dst} {+off}, "+r0+", "+src+")"),
	)
}

// wide returns one of the 64-bit immediate forms, which src tells apart.
func wide(op Op, src Register, mnemonic, llvm string) []*Form {
	return row(op, 64, Base64, Instruction{Opcode: 0x18, Src: src}, "lddw %r{dst}, "+mnemonic, "r{dst} = "+llvm)
}
