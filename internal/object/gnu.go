package object

import (
	"debug/elf"
	"regexp"
	"strconv"

	"github.com/bpfvm/bpfvm/isa"
)

// What binutils 2.40 and earlier call R_BPF_DATA_32 and R_BPF_DATA_64.
const (
	gnuRelocData32 = 11
	gnuRelocData64 = 12
)

// gnuQuirks says how an object from the GNU assembler departs from LLVM's conventions.
type gnuQuirks struct {
	// assembled is whether that assembler wrote the file, which may then use its xBPF opcodes.
	assembled bool

	// addsSymbolValue is whether the addend that is stored in place already
	// includes the symbol's value, as it does before binutils 2.42.
	addsSymbolValue bool
}

var gccVersion = regexp.MustCompile(`GCC: \([^)]{0,200}\) (\d{1,3})\.`)

// detectGNU recognises the assembler, which does not sign its work, by its habits.
func detectGNU(f *elfFile) gnuQuirks {
	gcc := 0
	if comment := f.sectionNamed(".comment"); comment != nil {
		if match := gccVersion.FindSubmatch(comment.data[:min(len(comment.data), 4096)]); match != nil {
			gcc, _ = strconv.Atoi(string(match[1]))
		}
	}
	// It writes these even when they are empty. LLVM does not, and has one string table.
	has := func(name string) bool { return f.sectionNamed(name) != nil }
	likely := has(".data") && has(".bss") && has(".shstrtab") && !has(".llvm_addrsig")
	if gcc == 0 && !likely {
		return gnuQuirks{}
	}
	adds, certain := addsSymbolValue(f)
	if !certain && gcc != 0 {
		adds = gcc < 14 // which came out just after binutils 2.42
	}
	return gnuQuirks{assembled: true, addsSymbolValue: adds}
}

// addsSymbolValue judges by the relocations whether addends include their symbols' values.
func addsSymbolValue(f *elfFile) (adds, certain bool) {
	adds = true
	for _, s := range f.sections {
		for r, err := range f.relocationsOf(s) {
			if err != nil {
				break // linking reports it, if the section matters
			}
			if r.kind == gnuRelocData64 || r.kind == gnuRelocData32 {
				return true, true
			}
			slot, ok := within(s.data, r.offset, isa.SlotSize)
			if !ok || r.symbol.section == nil || r.symbol.kind == elf.STT_SECTION || r.symbol.value == 0 {
				continue
			}
			imm := int32(f.fields.Uint32(slot[4:]))
			switch role := s.role(); {
			case role == roleCode && r.kind == RelocCall:
				return imm != -1, true
			case role == roleCode && uint64(imm) < r.symbol.value, role == roleData && f.fields.Uint64(slot) < r.symbol.value:
				adds = false // or else it points before its symbol, which is rare
			}
		}
	}
	return adds, false
}

// normalize rewrites xBPF's signed division and modulo, which predate the
// standard's, in the standard's encoding.
func (q gnuQuirks) normalize(code []isa.Instruction) {
	if !q.assembled {
		return
	}
	const classAndSource = 0x0f
	for i := range code {
		ins := &code[i]
		switch ins.Opcode {
		case 0xe4, 0xe7, 0xec, 0xef:
			ins.Opcode, ins.Offset = 0x30|ins.Opcode&classAndSource, 1
		case 0xf4, 0xf7, 0xfc, 0xff:
			ins.Opcode, ins.Offset = 0x90|ins.Opcode&classAndSource, 1
		}
	}
}
