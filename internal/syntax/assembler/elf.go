package assembler

import (
	"cmp"
	"debug/elf"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/isa"
)

// ELF returns the unit as a relocatable object, laid out as LLVM would, without DWARF.
func (u *Unit) ELF() []byte {
	w := elfWriter{
		order:    u.Order.Binary(),
		file:     make([]byte, binary.Size(elf.Header64{})),
		names:    []byte{0},
		headers:  make([]elf.Section64, firstSection),
		sections: map[*section]int{},
		symbols:  map[*symbol]int{},
	}
	sections := slices.DeleteFunc(slices.Clone(u.sections), (*section).isDWARF)
	for _, s := range sections {
		w.sections[s] = len(w.headers)
		w.headers = append(w.headers, w.section(s))
	}
	w.headers[symbolSection] = w.symbolTable(sections, u.exported())
	for _, s := range sections {
		if len(s.relocations) > 0 {
			w.headers = append(w.headers, w.relocations(s))
		}
	}
	names := elf.Section64{Name: w.name(".strtab"), Type: uint32(elf.SHT_STRTAB), Addralign: 1}
	w.headers[nameSection] = w.place(names, w.names)
	return w.finish(u.Order)
}

// exported returns the symbols that go into an object, the local ones first.
// Every function gets a type and a size, and code before any is called main.
func (u *Unit) exported() []*symbol {
	var symbols []*symbol
	starts := map[*section][]int{}
	for _, s := range u.symbols {
		temporary := s.section != nil && s.bind == elf.STB_LOCAL && strings.HasPrefix(s.name, ".L")
		if s.constant != nil || temporary || s.section != nil && s.section.isDWARF() {
			continue
		}
		if s.isFunction() {
			starts[s.section] = append(starts[s.section], s.offset)
		}
		symbols = append(symbols, s)
	}
	for _, in := range u.sections {
		if in.isCode() && len(in.data) > 0 && !slices.Contains(starts[in], 0) {
			symbols = append(symbols, entryPoint(in, symbols))
		}
		starts[in] = append(starts[in], len(in.data))
		slices.Sort(starts[in])
	}
	for _, s := range symbols {
		if s.isFunction() {
			next, _ := slices.BinarySearch(starts[s.section], min(s.offset+1, len(s.section.data)))
			s.kind, s.size = elf.STT_FUNC, cmp.Or(s.size, starts[s.section][next]-s.offset)
		}
		if s.section == nil && s.bind == elf.STB_LOCAL {
			s.bind = elf.STB_GLOBAL
		}
	}
	slices.SortStableFunc(symbols, func(a, b *symbol) int { return cmp.Compare(min(a.bind, 1), min(b.bind, 1)) })
	return symbols
}

func entryPoint(in *section, others []*symbol) *symbol {
	name := "main"
	for slices.ContainsFunc(others, func(s *symbol) bool { return s.name == name }) {
		name += "." + strings.TrimPrefix(in.name, ".")
	}
	return &symbol{name: name, section: in, bind: elf.STB_GLOBAL}
}

// The sections that every object has, after the null one.
const (
	nameSection = 1 + iota
	symbolSection
	firstSection
)

type elfWriter struct {
	order    binary.ByteOrder
	file     []byte
	names    []byte // of sections and symbols
	headers  []elf.Section64
	sections map[*section]int // indexes in headers
	symbols  map[*symbol]int  // indexes in the symbol table
}

func (w *elfWriter) name(s string) uint32 {
	at := len(w.names)
	w.names = append(append(w.names, s...), 0)
	return uint32(at)
}

// place appends a section's contents to the file, and completes its header.
func (w *elfWriter) place(header elf.Section64, contents any) elf.Section64 {
	w.file = append(w.file, make([]byte, -len(w.file)&7)...)
	header.Off = uint64(len(w.file))
	w.file, _ = binary.Append(w.file, w.order, contents) // fails only for types of no fixed size
	header.Size = uint64(len(w.file)) - header.Off
	return header
}

func (w *elfWriter) section(s *section) elf.Section64 {
	header := elf.Section64{Name: w.name(s.name), Type: uint32(elf.SHT_PROGBITS), Flags: uint64(s.flags), Addralign: uint64(s.align)}
	if s.zeroed && len(s.relocations) == 0 && !slices.ContainsFunc(s.data, func(b byte) bool { return b != 0 }) {
		header.Type, header.Off, header.Size = uint32(elf.SHT_NOBITS), uint64(len(w.file)), uint64(len(s.data))
		return header
	}
	return w.place(header, s.data)
}

// symbolTable starts with a symbol for each section, in the sections' order.
func (w *elfWriter) symbolTable(sections []*section, symbols []*symbol) elf.Section64 {
	table := []elf.Sym64{{}}
	for _, s := range sections {
		table = append(table, elf.Sym64{Info: elf.ST_INFO(elf.STB_LOCAL, elf.STT_SECTION), Shndx: uint16(w.sections[s])})
	}
	locals := len(table)
	for _, s := range symbols {
		if s.bind == elf.STB_LOCAL {
			locals++
		}
		w.symbols[s] = len(table)
		table = append(table, elf.Sym64{
			Name: w.name(s.name), Info: elf.ST_INFO(s.bind, s.kind), Other: uint8(s.visibility),
			Shndx: uint16(w.sections[s.section]), Value: uint64(s.offset), Size: uint64(s.size),
		})
	}
	return w.place(elf.Section64{
		Name: w.name(".symtab"), Type: uint32(elf.SHT_SYMTAB), Link: nameSection, Info: uint32(locals),
		Addralign: 8, Entsize: elf.Sym64Size,
	}, table)
}

func (w *elfWriter) relocations(s *section) elf.Section64 {
	var table []elf.Rel64
	for _, r := range s.relocations {
		index := w.symbols[r.symbol]
		if r.within != nil {
			index = 1 + w.sections[r.within] - firstSection
		}
		table = append(table, elf.Rel64{Off: uint64(r.offset), Info: elf.R_INFO(uint32(index), uint32(r.kind))})
	}
	return w.place(elf.Section64{
		Name: w.name(".rel" + s.name), Type: uint32(elf.SHT_REL), Flags: uint64(elf.SHF_INFO_LINK),
		Link: symbolSection, Info: uint32(w.sections[s]), Addralign: 8, Entsize: uint64(binary.Size(elf.Rel64{})),
	}, table)
}

// finish appends the section headers, and fills in the file's.
func (w *elfWriter) finish(order isa.ByteOrder) []byte {
	header := elf.Header64{
		Type: uint16(elf.ET_REL), Machine: uint16(elf.EM_BPF), Version: uint32(elf.EV_CURRENT),
		Ehsize:    uint16(binary.Size(elf.Header64{})),
		Shoff:     w.place(elf.Section64{}, w.headers).Off,
		Shentsize: uint16(binary.Size(elf.Section64{})), Shnum: uint16(len(w.headers)), Shstrndx: nameSection,
	}
	copy(header.Ident[:], elf.ELFMAG)
	header.Ident[elf.EI_CLASS] = byte(elf.ELFCLASS64)
	header.Ident[elf.EI_DATA] = byte(elf.ELFDATA2LSB)
	if order == isa.BigEndian {
		header.Ident[elf.EI_DATA] = byte(elf.ELFDATA2MSB)
	}
	header.Ident[elf.EI_VERSION] = byte(elf.EV_CURRENT)
	_, _ = binary.Encode(w.file, w.order, header) // its room is reserved
	return w.file
}
