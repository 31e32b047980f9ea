package assembler

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// spellings collects the templates of one form, the table's own first.
type spellings []string

// also adds a variant of each template so far that the replacements change.
func (s *spellings) also(oldnew ...string) {
	replacer := strings.NewReplacer(oldnew...)
	for _, template := range *s {
		if variant := replacer.Replace(template); variant != template {
			*s = append(*s, variant)
		}
	}
}

// llvmSpellings returns how LLVM's versions and Linux's listings write a form.
func llvmSpellings(form *isa.Form) []string {
	s := spellings{form.LLVM}
	narrow := form.Width < isa.Width64
	switch op := form.Op; {
	case op == isa.Load && narrow:
		s.also("r{dst}", "w{dst}")
	case op == isa.Store && narrow:
		s.also("r{src}", "w{src}")
	case op == isa.LoadPacket:
		s.also(" + {imm}", "")
		s.also(" + {imm}", " {imm}") // a negative one
	case op == isa.AtomicXchg, op == isa.AtomicCmpXchg:
		pointer := fmt.Sprintf("((u%d *)(r{dst} {+off}),", form.Width)
		s.also("= xchg", "= atomic_xchg", "= cmpxchg", "= atomic_cmpxchg", "32_32", "", "_64", "", "(r{dst} {+off},", pointer)
	case op == isa.CallRegister && form.Has(isa.OperandDst):
		s.also("callx", "call")
	case op == isa.LoadMapByFD:
		s = append(s, "r{dst} = map[id:{imm}]")
	case op == isa.LoadMapValueByFD:
		s = append(s, "r{dst} = map[id:{imm}][0]{+next}")
	case op == isa.LoadMapByIndex:
		s = append(s, "r{dst} = map[idx:{imm}]")
	case op == isa.LoadMapValueByIndex:
		s = append(s, "r{dst} = map[idx:{imm}]{+next}")
	case op == isa.LoadCodeAddress:
		s = append(s, "r{dst} = subprog[{far}]")
	}
	if kind := form.Fixed.Src; form.Op.IsWide() && kind != 0 {
		s = append(s, fmt.Sprintf("ld_pseudo r{dst}, %d, {imm}", kind), fmt.Sprintf("ld_pseudo r{dst}, %#x, {imm}", kind))
	}
	if form.Op.IsAtomic() {
		s.also("w{dst}", "r{dst}", "w{src}", "r{src}", "w0", "r0")
		if !narrow {
			s.also("atomic_", "atomic64_")
		}
	}
	s.also("goto {jump}", "goto pc{jump}", "gotol {far}", "gotol pc{far}")
	return s
}

// mnemonicSpellings returns how bpf_conformance, uBPF and GCC write a form.
func mnemonicSpellings(form *isa.Form) []string {
	s := spellings{form.Mnemonic}
	name, _, _ := strings.Cut(form.Mnemonic, " ")
	switch op := form.Op; {
	case op == isa.ByteSwap:
		s.also("bswap", "swap")
		s = append(s, fmt.Sprintf("bswap %%r{dst}, %d", form.Width))
	case op == isa.ToBigEndian, op == isa.ToLittleEndian:
		s = append(s, fmt.Sprintf("end%s %%r{dst}, %d", name[:2], form.Width))
	case op.IsALU() && op != isa.MovSX && form.Width == isa.Width64:
		s.also(name+" ", name+"64 ")
	case op == isa.Jump:
		s.also("ja32", "jal")
	case op == isa.AtomicAdd:
		s.also("lock add32", "xaddw", "lock add", "xadddw")
	case op == isa.CallHelper:
		s.also("call", "call helper")
	case op == isa.LoadPacket:
		s.also("%r{src}, {imm}", "%r{src}")
	}
	return s
}
