package object

import (
	"bytes"
	"cmp"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// This file reads the ELF container. Package debug/elf supplies only constants:
// it inflates sections and copies names without limit, so a small file could
// make it allocate gigabytes.

// Sizes of the records of a 64-bit file.
const (
	fileHeaderSize    = 64
	sectionHeaderSize = 64
	symbolSize        = 24
	relSize           = 16
	relaSize          = 24
)

// withAddends is the kind of relocation table whose records hold their addends.
const withAddends = elf.SHT_RELA //nolint:misspell // that is its name

// Limits on the container, far above what a compiler emits for MaxInstructions.
const (
	maxSections  = 1 << 17
	maxSymbols   = 1 << 20
	maxNameBytes = 64 << 20 // of all names together, which may overlap in the file

	maxExternName = 512 // as in Linux; each relocation looks one up
)

// An elfFile is a file whose sections and symbols are known to lie within it.
type elfFile struct {
	order    isa.ByteOrder
	fields   binary.ByteOrder
	machine  elf.Machine
	sections []*section
	symbols  []symbol

	nameBytes int // read so far
}

type section struct {
	name         string
	kind         elf.SectionType
	flags        elf.SectionFlag
	offset, size uint64
	link, info   uint32
	data         []byte     // nil for SHT_NOBITS
	relocations  []*section // those that apply to it
	symbols      []*symbol  // the named ones that it defines, ordered by value
}

type symbol struct {
	name        string
	kind        elf.SymType
	binding     elf.SymBind
	visibility  elf.SymVis
	index       elf.SectionIndex
	section     *section // nil if undefined, absolute or common
	value, size uint64
}

func (s *symbol) global() bool { return s.binding != elf.STB_LOCAL }

// label names the symbol in a message.
func (s *symbol) label() string {
	if s.name == "" && s.section != nil {
		return s.section.name
	}
	return s.name
}

// IsELF reports whether data starts as an ELF file does.
func IsELF(data []byte) bool { return bytes.HasPrefix(data, []byte(elf.ELFMAG)) }

// damaged reports something that no compiler writes.
func damaged(format string, args ...any) error {
	return fmt.Errorf("the ELF file is damaged or cut short (%s): copy or build it again", fmt.Sprintf(format, args...))
}

func readELF(data []byte) (*elfFile, error) {
	f := new(elfFile)
	if err := f.readIdentity(data); err != nil {
		return nil, err
	}
	if err := f.readSections(data); err != nil {
		return nil, err
	}
	if err := f.readSymbols(); err != nil {
		return nil, err
	}
	for _, s := range f.sections {
		if s.kind != elf.SHT_REL && s.kind != withAddends {
			continue
		}
		target := f.sectionAt(s.info)
		if target == nil {
			return nil, damaged("%q relocates section %d, which does not exist", s.name, s.info)
		}
		target.relocations = append(target.relocations, s)
	}
	return f, nil
}

// readIdentity checks that data is a BPF object, and learns its byte order.
func (f *elfFile) readIdentity(data []byte) error {
	const advice = "build it with clang -target bpf -c, or bpf-gcc -c"
	switch {
	case len(data) > MaxFileSize:
		return fmt.Errorf("the file has %d bytes, and the limit is %d: strip its debug information with llvm-strip -g", len(data), MaxFileSize)
	case !IsELF(data):
		return errors.New("this is not an ELF file: " + advice)
	case len(data) < fileHeaderSize:
		return damaged("it has %d bytes, too few for a header", len(data))
	}
	switch elf.Data(data[elf.EI_DATA]) {
	case elf.ELFDATA2LSB:
		f.order = isa.LittleEndian
	case elf.ELFDATA2MSB:
		f.order = isa.BigEndian
	default:
		return damaged("unknown byte order %d", data[elf.EI_DATA])
	}
	f.fields = f.order.Binary()
	f.machine = elf.Machine(f.fields.Uint16(data[18:]))
	switch kind := elf.Type(f.fields.Uint16(data[16:])); {
	case f.machine != elf.EM_BPF && f.machine != elf.EM_NONE: // BPF had no number before LLVM 3.9
		return fmt.Errorf("this ELF file is for %s, not BPF: %s", strings.TrimPrefix(f.machine.String(), "EM_"), advice)
	case elf.Class(data[elf.EI_CLASS]) != elf.ELFCLASS64:
		return errors.New("this ELF file is not 64-bit, as BPF objects are: " + advice)
	case kind != elf.ET_REL:
		return fmt.Errorf("this ELF file has type %v, and is not a relocatable object: %s", kind, advice)
	}
	return nil
}

func (f *elfFile) readSections(data []byte) error {
	start := f.fields.Uint64(data[40:])
	count, namesIndex := uint64(f.fields.Uint16(data[60:])), uint32(f.fields.Uint16(data[62:]))
	first, ok := within(data, start, sectionHeaderSize)
	if !ok || start == 0 || f.fields.Uint16(data[58:]) != sectionHeaderSize {
		return damaged("its %d bytes hold no section table at offset %d", len(data), start)
	}
	// Numbers too large for the file's header are in the first section's.
	if count == 0 {
		count = f.fields.Uint64(first[32:])
	}
	if namesIndex == uint32(elf.SHN_XINDEX) {
		namesIndex = f.fields.Uint32(first[40:])
	}
	if count > maxSections {
		return fmt.Errorf("the object has %d sections, and the limit is %d: split it", count, maxSections)
	}
	table, ok := within(data, start, count*sectionHeaderSize)
	if !ok {
		return damaged("the section table ends past its %d bytes", len(data))
	}
	for header := range slices.Chunk(table, sectionHeaderSize) {
		s := &section{
			kind: elf.SectionType(f.fields.Uint32(header[4:])), flags: elf.SectionFlag(f.fields.Uint64(header[8:])),
			offset: f.fields.Uint64(header[24:]), size: f.fields.Uint64(header[32:]),
			link: f.fields.Uint32(header[40:]), info: f.fields.Uint32(header[44:]),
		}
		if s.kind != elf.SHT_NOBITS && s.kind != elf.SHT_NULL && s.size > 0 {
			if s.data, ok = within(data, s.offset, s.size); !ok {
				return damaged("section %d ends past its %d bytes", len(f.sections), len(data))
			}
		}
		f.sections = append(f.sections, s)
	}
	names, err := f.stringTable(namesIndex)
	if err != nil {
		return err
	}
	for i, s := range f.sections {
		if s.name, err = f.name(names, f.fields.Uint32(table[i*sectionHeaderSize:])); err != nil {
			return err
		}
	}
	return f.checkOverlap()
}

// checkOverlap refuses sections that share bytes, so that the work done on all
// of them is bounded by the size of the file.
func (f *elfFile) checkOverlap() error {
	stored := slices.DeleteFunc(slices.Clone(f.sections), func(s *section) bool { return s.data == nil })
	slices.SortFunc(stored, func(a, b *section) int { return cmp.Compare(a.offset, b.offset) })
	for i := 1; i < len(stored); i++ {
		if a, b := stored[i-1], stored[i]; a.offset+a.size > b.offset {
			return damaged("sections %q and %q overlap", a.name, b.name)
		}
	}
	return nil
}

func (f *elfFile) readSymbols() error {
	table := f.sectionOfKind(elf.SHT_SYMTAB)
	if table == nil {
		return nil
	}
	records, err := table.records(symbolSize)
	if err != nil {
		return err
	}
	count := len(records) / symbolSize
	if count > maxSymbols {
		return fmt.Errorf("the object has %d symbols, and the limit is %d: remove the unneeded ones with llvm-strip -x", count, maxSymbols)
	}
	names, err := f.stringTable(table.link)
	if err != nil {
		return err
	}
	var wideIndexes []byte
	if s := f.sectionOfKind(elf.SHT_SYMTAB_SHNDX); s != nil {
		wideIndexes = s.data
	}
	f.symbols = make([]symbol, count)
	for i := range f.symbols {
		record, sym := records[i*symbolSize:], &f.symbols[i]
		*sym = symbol{
			kind: elf.ST_TYPE(record[4]), binding: elf.ST_BIND(record[4]), visibility: elf.ST_VISIBILITY(record[5]),
			index: elf.SectionIndex(f.fields.Uint16(record[6:])), value: f.fields.Uint64(record[8:]), size: f.fields.Uint64(record[16:]),
		}
		if sym.name, err = f.name(names, f.fields.Uint32(record)); err != nil {
			return err
		}
		index := uint32(sym.index)
		switch {
		case sym.index == elf.SHN_UNDEF && len(sym.name) > maxExternName:
			return fmt.Errorf("the name of the extern %.40q... has %d bytes, and the limit is %d: shorten it", sym.name, len(sym.name), maxExternName)
		case sym.index == elf.SHN_UNDEF || sym.index == elf.SHN_ABS || sym.index == elf.SHN_COMMON:
			continue
		case sym.index == elf.SHN_XINDEX && i < len(wideIndexes)/4:
			index = f.fields.Uint32(wideIndexes[4*i:])
		}
		if sym.section = f.sectionAt(index); sym.section == nil {
			return damaged("symbol %q is in section %d, which does not exist", sym.name, index)
		}
		if sym.name != "" && sym.kind != elf.STT_SECTION {
			sym.section.symbols = append(sym.section.symbols, sym)
		}
	}
	for _, s := range f.sections {
		slices.SortStableFunc(s.symbols, func(a, b *symbol) int { return cmp.Compare(a.value, b.value) })
	}
	return nil
}

func (f *elfFile) sectionAt(index uint32) *section {
	if uint64(index) >= uint64(len(f.sections)) {
		return nil
	}
	return f.sections[index]
}

func (f *elfFile) sectionOfKind(kind elf.SectionType) *section {
	return f.findSection(func(s *section) bool { return s.kind == kind })
}

func (f *elfFile) sectionNamed(name string) *section {
	return f.findSection(func(s *section) bool { return s.name == name })
}

func (f *elfFile) findSection(match func(*section) bool) *section {
	if i := slices.IndexFunc(f.sections, match); i >= 0 {
		return f.sections[i]
	}
	return nil
}

func (f *elfFile) stringTable(index uint32) ([]byte, error) {
	s := f.sectionAt(index)
	if s == nil || s.kind != elf.SHT_STRTAB {
		return nil, damaged("section %d is not a string table", index)
	}
	return s.records(1)
}

// name returns the string at offset in table.
func (f *elfFile) name(table []byte, offset uint32) (string, error) {
	if uint64(offset) > uint64(len(table)) {
		return "", damaged("a name starts outside its string table")
	}
	name := untilNUL(table[offset:])
	if f.nameBytes += len(name); f.nameBytes > maxNameBytes {
		return "", fmt.Errorf("the object's names take more than the limit of %d bytes: shorten or strip them", maxNameBytes)
	}
	return string(name), nil
}

// records returns the contents of s, which must be a whole number of records of that size.
func (s *section) records(size int) ([]byte, error) {
	switch {
	case s.flags&elf.SHF_COMPRESSED != 0:
		return nil, fmt.Errorf("section %q is compressed, which only debug sections may be: build without compression", s.name)
	case len(s.data)%size != 0:
		return nil, damaged("section %q has %d bytes, which is not a multiple of %d", s.name, len(s.data), size)
	}
	return s.data, nil
}

// within returns size bytes of data from offset, if it has them.
func within(data []byte, offset, size uint64) ([]byte, bool) {
	if offset > uint64(len(data)) || size > uint64(len(data))-offset {
		return nil, false
	}
	return data[offset:][:size], true
}

func untilNUL(text []byte) []byte {
	before, _, _ := bytes.Cut(text, []byte{0})
	return before
}
