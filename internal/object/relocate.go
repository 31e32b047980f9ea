package object

import (
	"debug/elf"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// Relocation types, from Linux's Documentation/bpf/llvm_reloc.rst. Before
// version 13, LLVM used the first and the last in data too.
const (
	RelocNone     = 0
	RelocWide     = 1  // R_BPF_64_64
	RelocAbs64    = 2  // R_BPF_64_ABS64
	RelocAbs32    = 3  // R_BPF_64_ABS32
	RelocNoDyld32 = 4  // R_BPF_64_NODYLD32
	RelocCall     = 10 // R_BPF_64_32
)

// maxPointers bounds the relocations in data, as MaxInstructions does those in code.
const maxPointers = 1 << 21

type relocation struct {
	offset   uint64
	kind     uint32
	symbol   *symbol
	addend   int64
	explicit bool // whether addend counts, rather than what is stored in place
}

// relocationsOf yields the relocations that apply to a section, up to the first error.
func (f *elfFile) relocationsOf(s *section) iter.Seq2[relocation, error] {
	return func(yield func(relocation, error) bool) {
		for _, table := range s.relocations {
			size := relSize
			if table.kind == withAddends {
				size = relaSize
			}
			records, err := table.records(size)
			if err != nil {
				yield(relocation{}, err)
				return
			}
			for record := range slices.Chunk(records, size) {
				info := f.fields.Uint64(record[8:])
				if info == 0 {
					continue
				}
				if info>>32 >= uint64(len(f.symbols)) {
					yield(relocation{}, damaged("%q uses symbol %d, which does not exist", table.name, info>>32))
					return
				}
				r := relocation{offset: f.fields.Uint64(record), kind: uint32(info), symbol: &f.symbols[info>>32]}
				if size == relaSize {
					r.addend, r.explicit = int64(f.fields.Uint64(record[16:])), true
				}
				if !yield(r, nil) {
					return
				}
			}
		}
	}
}

func (r relocation) unknown() error {
	return fmt.Errorf("the relocation against %q has type %d, which is unknown or does not fit there: build the object with clang or bpf-gcc, and do not link it with ld", r.symbol.label(), r.kind)
}

// addend returns the distance from the symbol to what r refers to, given the
// number of bytes that is stored in place.
func (l *linker) addend(r relocation, inPlace int64) int64 {
	switch {
	case r.explicit:
		return r.addend
	case l.gnu.addsSymbolValue && r.symbol.section != nil:
		return inPlace - int64(r.symbol.value)
	}
	return inPlace
}

// resolve returns the address that is addend bytes from a symbol.
func (l *linker) resolve(sym *symbol, addend int64) (Pointer, error) {
	switch {
	case sym.index == elf.SHN_COMMON:
		return Pointer{Ref: l.common[sym], Addend: addend}, nil
	case sym.index == elf.SHN_UNDEF && sym.kind == elf.STT_FUNC:
		return Pointer{Ref: l.externFunction(sym.name, sym.binding == elf.STB_WEAK), Addend: addend}, nil
	case sym.index == elf.SHN_UNDEF && sym.name != "":
		return Pointer{Ref: l.extern(sym.name, sym.binding == elf.STB_WEAK), Addend: addend}, nil
	case sym.section == nil || sym.section.role() == roleNone:
		return Pointer{}, fmt.Errorf("it refers to %q, which is neither code nor data", sym.label())
	}
	s, offset := sym.section, int64(sym.value)+addend
	switch s.role() {
	case roleCode:
		if index, ok := l.codeIndex(s, offset); ok {
			return Pointer{Ref: InCode, Addend: int64(index)}, nil
		}
		return Pointer{}, fmt.Errorf("it refers to %q%+d, which is not an instruction of any function", sym.label(), addend)
	case roleMaps:
		if ref, inside, ok := l.mapAt(s, offset); ok && inside == 0 {
			return Pointer{Ref: ref}, nil
		}
		return Pointer{}, fmt.Errorf("it refers to %q%+d, where no map starts: a program can use a map's address, but not its definition", sym.label(), addend)
	}
	ref, err := l.dataRef(s)
	return Pointer{Ref: ref, Addend: offset}, err
}

func (l *linker) relocateCode() error {
	for _, s := range l.sections {
		if s.role() != roleCode {
			continue
		}
		relocated := map[int]bool{}
		for r, err := range l.relocationsOf(s) {
			if err != nil {
				return err
			}
			at, ok := l.codeIndex(s, int64(r.offset))
			if !ok || relocated[at] {
				return damaged("section %q has a stray relocation at offset %#x", s.name, r.offset)
			}
			relocated[at] = true
			if err := l.relocateInstruction(at, r); err != nil {
				l.refuse(at, err)
			}
		}
		l.retarget(s, relocated)
	}
	return nil
}

func (l *linker) relocateInstruction(at int, r relocation) error {
	// Before BPF had a machine number, its relocations had no types.
	untyped := r.kind == RelocNone && l.machine == elf.EM_NONE
	switch opcode := l.object.Code[at].Opcode; {
	case opcode == OpcodeWide && (r.kind == RelocWide || untyped) && at+1 < len(l.object.Code):
		return l.relocateAddress(at, r)
	case opcode == OpcodeCall && (r.kind == RelocCall || untyped):
		return l.relocateCall(at, r)
	case r.kind == RelocNone:
		return nil
	}
	return r.unknown()
}

func (l *linker) relocateAddress(at int, r relocation) error {
	code := l.object.Code
	first, second := &code[at], &code[at+1]
	addend := int64(isa.Imm64(code, at))
	if second.Imm == 0 {
		addend = int64(first.Imm) // LLVM does not extend the sign into the second slot
	}
	addend = l.addend(r, addend)
	if r.symbol.index == elf.SHN_ABS {
		value := int64(r.symbol.value) + addend
		first.Src, first.Imm, second.Imm = 0, int32(value), int32(value>>32)
		return nil
	}
	target, err := l.resolve(r.symbol, addend)
	switch {
	case err != nil:
		return err
	case target.Ref == InCode:
		first.Src, first.Imm, second.Imm = SrcCodeAddress, int32(int(target.Addend)-at-1), 0
	case l.object.Refs[target.Ref].Kind == Map:
		first.Src, first.Imm, second.Imm = SrcMap, int32(target.Ref), 0
	case target.Addend < math.MinInt32 || target.Addend > math.MaxInt32:
		return fmt.Errorf("it refers to %q%+d, which is too far from any data", r.symbol.label(), addend)
	default:
		first.Src, first.Imm, second.Imm = SrcMapValue, int32(target.Ref), int32(target.Addend)
	}
	return nil
}

func (l *linker) relocateCall(at int, r relocation) error {
	sym, ins := r.symbol, l.object.Code[at]
	switch {
	case sym.index == elf.SHN_ABS: // a name for a helper's number
		ins.Src, ins.Imm = 0, int32(sym.value)
	case sym.index == elf.SHN_UNDEF && sym.name != "":
		if start, ok := l.routine(sym.name); ok {
			ins.Src, ins.Imm = SrcCallLocal, int32(start-at-1)
		} else {
			ins.Src, ins.Imm = SrcCallBTF, int32(l.externFunction(sym.name, sym.binding == elf.STB_WEAK))
		}
	default:
		addend := (int64(ins.Imm) + 1) * isa.SlotSize
		if l.gnu.addsSymbolValue && sym.kind != elf.STT_SECTION {
			addend = int64(sym.value) // it stored that value less one, in bytes rather than slots
		}
		target, err := l.resolve(sym, l.addend(r, addend))
		if err != nil {
			return err
		}
		if target.Ref != InCode {
			return fmt.Errorf("it calls %q, which is data, not a function", sym.label())
		}
		ins.Src, ins.Imm = SrcCallLocal, int32(int(target.Addend)-at-1)
	}
	l.object.Code[at] = ins
	return nil
}

// relocatePointers records the pointers in the definitions of maps, then those in data.
func (l *linker) relocatePointers() error {
	for _, s := range l.sections {
		if s.role() != roleMaps {
			continue
		}
		if err := l.eachPointer(s, l.addMapPointer); err != nil {
			return err
		}
	}
	for i := 0; i < len(l.placed); i++ { // a pointer may bring in another section
		if err := l.eachPointer(l.placed[i], l.addDataPointer); err != nil {
			return err
		}
	}
	return nil
}

func (l *linker) addMapPointer(s *section, p Pointer) error {
	ref, inside, ok := l.mapAt(s, int64(p.Offset))
	if !ok {
		return errors.New("the pointer is in no map")
	}
	m := &l.object.Refs[ref]
	p.Offset = int(inside)
	m.Pointers = append(m.Pointers, p)
	// The size of a symbol may leave out its flexible array of values.
	m.Size = max(m.Size, p.Offset+PointerSize)
	return nil
}

func (l *linker) addDataPointer(s *section, p Pointer) error {
	ref := &l.object.Refs[l.data[s]]
	ref.Pointers = append(ref.Pointers, p)
	clear(ref.Contents[p.Offset:][:PointerSize])
	return nil
}

// eachPointer resolves the relocations of a section that is not code.
func (l *linker) eachPointer(s *section, record func(*section, Pointer) error) error {
	for r, err := range l.relocationsOf(s) {
		if err != nil {
			return err
		}
		if r.kind == RelocNone {
			continue
		}
		if l.pointers++; l.pointers > maxPointers {
			return fmt.Errorf("the object's data has more than the limit of %d pointers: use indexes instead", maxPointers)
		}
		p, err := l.pointer(s, r)
		if err == nil {
			err = record(s, p)
		}
		if err != nil {
			return fmt.Errorf("section %q, offset %#x: %w", s.name, r.offset, err)
		}
	}
	return nil
}

func (l *linker) pointer(s *section, r relocation) (Pointer, error) {
	switch r.kind {
	case RelocWide, RelocAbs64, gnuRelocData64:
	case RelocAbs32, RelocNoDyld32, RelocCall, gnuRelocData32:
		return Pointer{}, fmt.Errorf("it keeps the address of %q in 32 bits, but addresses need 64: keep it in a pointer, and build without -fPIC", r.symbol.label())
	default:
		return Pointer{}, r.unknown()
	}
	inPlace, ok := within(s.data, r.offset, PointerSize)
	if !ok {
		return Pointer{}, damaged("the relocation lies outside its section")
	}
	p, err := l.resolve(r.symbol, l.addend(r, int64(l.fields.Uint64(inPlace))))
	p.Offset = int(r.offset)
	return p, err
}
