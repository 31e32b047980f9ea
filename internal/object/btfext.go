package object

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
)

// This file reads .BTF.ext, whose layout is in Linux's Documentation/bpf/btf.rst.
// It needs only the strings of .BTF, so source lines survive types that cannot be read.

const btfMagic = 0xeb9f

// The tables of .BTF.ext, in the order of its header.
const (
	funcTable = iota
	lineTable
	coreTable
)

// An annotation is one record of .BTF.ext.
type annotation struct {
	index int // of its instruction in Code
	words [3]uint32
}

// btfStrings is the string table of .BTF.
type btfStrings struct {
	table string
	found map[uint32]string
	spent int // bytes searched, since strings may overlap
}

func (s *btfStrings) at(offset uint32) string {
	text, ok := s.found[offset]
	if ok || uint64(offset) >= uint64(len(s.table)) || s.spent > maxNameBytes {
		return text
	}
	text, _, _ = strings.Cut(s.table[offset:], "\x00")
	s.spent += len(text)
	s.found[offset] = text
	return text
}

// key is like at, for a string that will be hashed, which takes time at each use.
func (s *btfStrings) key(offset uint32) string {
	if s.spent > maxNameBytes {
		return ""
	}
	text := s.at(offset)
	s.spent += len(text)
	return text
}

// readBTF fills in Lines, and prepares Types. No fault in BTF stops the link.
func (l *linker) readBTF(file []byte) {
	base := l.sectionNamed(".BTF")
	if base == nil {
		return
	}
	source := &typeSource{file: bytes.Clone(file)}
	source.err = l.readAnnotations(base, source)
	if l.findSection(func(s *section) bool { return s.name == base.name && s != base }) != nil {
		source.err = errors.New("there are two sections named .BTF") // and package btf would read the unchecked one
	}
	l.object.types = sync.OnceValues(source.load)
	l.describeExterns(source.declarations)
	if ext := l.sectionNamed(".BTF.ext"); ext != nil {
		relocations, ok := btfPart(ext.data, coreTable, l.fields)
		l.object.NeedsTypes = !ok || len(relocations) > 4 // more than the size of a record
	}
	l.object.NeedsTypes = l.object.NeedsTypes || slices.ContainsFunc(l.object.Refs, func(r Ref) bool {
		return r.Section == ".maps" || r.Kind != Map && r.Kind != Data && r.Name != Trap || IsStructOps(r.Name)
	})
}

func (l *linker) readAnnotations(base *section, source *typeSource) error {
	contents, err := base.records(1)
	if err != nil {
		return err
	}
	table, ok := btfPart(contents, 1, l.fields)
	if !ok {
		return errors.New("the header of .BTF is damaged")
	}
	source.strings = &btfStrings{table: string(table), found: map[uint32]string{}}
	types, _ := btfPart(contents, 0, l.fields)
	source.declarations, err = declarations(types, l.fields, source.strings)
	ext := l.sectionNamed(".BTF.ext")
	if ext == nil {
		return err
	}
	var errFuncs, errCORE error
	errLines := l.readLines(ext, source.strings)
	source.funcs, errFuncs = l.annotations(ext, funcTable, 1, source.strings)
	source.core, errCORE = l.annotations(ext, coreTable, 3, source.strings)
	return cmp.Or(err, errLines, errFuncs, errCORE)
}

// readLines keeps the lines that come before any damage.
func (l *linker) readLines(ext *section, names *btfStrings) error {
	lines, err := l.annotations(ext, lineTable, 3, names)
	l.object.Lines = make([]Line, len(lines))
	files := map[uint32]string{}
	for i, a := range lines {
		const columnBits = 10
		file, ok := files[a.words[0]]
		if !ok {
			file = path.Clean(names.key(a.words[0]))
			files[a.words[0]] = file
		}
		l.object.Lines[i] = Line{
			Index: a.index, File: file, Text: names.at(a.words[1]),
			Line: int(a.words[2] >> columnBits), Column: int(a.words[2] & (1<<columnBits - 1)),
		}
	}
	return err
}

// btfPart returns the nth range that the header of .BTF or .BTF.ext lists.
func btfPart(data []byte, n int, fields binary.ByteOrder) ([]byte, bool) {
	if len(data) < 8 || fields.Uint16(data) != btfMagic {
		return nil, false
	}
	header, ok := within(data, 0, uint64(fields.Uint32(data[4:])))
	entry := 8 + 8*n
	if !ok || len(header) < entry+8 {
		return nil, ok // older headers list fewer
	}
	return within(data[len(header):], uint64(fields.Uint32(header[entry:])), uint64(fields.Uint32(header[entry+4:])))
}

// annotations returns one table of .BTF.ext in the order of Code. Each record
// has at least that many words after its instruction's offset.
func (l *linker) annotations(ext *section, table, words int, names *btfStrings) (found []annotation, err error) {
	defer func() {
		slices.SortStableFunc(found, func(a, b annotation) int { return cmp.Compare(a.index, b.index) })
	}()
	errDamaged := fmt.Errorf("table %d of .BTF.ext is damaged", table)
	data, ok := btfPart(ext.data, table, l.fields)
	switch {
	case !ok:
		return nil, errDamaged
	case len(data) <= 4:
		return nil, nil
	}
	size, data := uint64(l.fields.Uint32(data)), data[4:]
	if size < uint64(4+4*words) {
		return nil, errDamaged
	}
	byName := map[string]*section{}
	for _, s := range slices.Backward(l.sections) {
		if l.code[s] != nil {
			byName[s.name] = s
		}
	}
	for blocks := 0; len(data) > 0; blocks++ {
		if len(data) < 8 || blocks > maxSections {
			return found, errDamaged
		}
		name := names.key(l.fields.Uint32(data))
		records, ok := within(data, 8, size*uint64(l.fields.Uint32(data[4:])))
		if !ok {
			return found, errDamaged
		}
		data = data[8+len(records):]
		found = slices.Grow(found, min(len(records)/int(size), len(l.object.Code)))
		for s := byName[name]; len(records) > 0; records = records[size:] {
			var a annotation
			if a.index, ok = l.codeIndex(s, int64(l.fields.Uint32(records))); !ok {
				continue // its code was removed
			}
			if len(found) >= 2*len(l.object.Code) {
				return found, errDamaged
			}
			for i := range words {
				a.words[i] = l.fields.Uint32(records[4+4*i:])
			}
			found = append(found, a)
		}
	}
	return found, nil
}
