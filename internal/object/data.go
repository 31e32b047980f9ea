package object

import (
	"bytes"
	"debug/elf"
	"fmt"
	"sort"
	"strings"
)

// layOutData makes a Ref of every map, data section and common symbol.
func (l *linker) layOutData() error {
	for _, s := range l.sections {
		var err error
		switch role := s.role(); {
		case role == roleMaps:
			err = l.defineMaps(s)
		case role == roleData && s.size > 0:
			_, err = l.dataRef(s)
		}
		if err != nil {
			return err
		}
	}
	for i := range l.symbols {
		sym := &l.symbols[i]
		if sym.index != elf.SHN_COMMON {
			continue
		}
		if err := l.reserve(sym.name, sym.size); err != nil {
			return err
		}
		// It is a section of its own, with the name that -fdata-sections would give it.
		ref := l.addRef(Ref{Kind: Data, Name: ".bss." + sym.name, Size: int(sym.size)})
		l.common[sym] = ref
		l.object.Globals = append(l.object.Globals, Global{Name: sym.name, Ref: ref, Size: int(sym.size)})
	}
	return nil
}

// reserve counts size bytes against MaxDataSize.
func (l *linker) reserve(name string, size uint64) error {
	if size > MaxDataSize-l.dataSize {
		return fmt.Errorf("%q has %d bytes, which takes the object's data past the limit of %d: keep large tables in maps", name, size, MaxDataSize)
	}
	l.dataSize += size
	return nil
}

// dataRef returns the Ref of a data section, which it makes on first use.
func (l *linker) dataRef(s *section) (int, error) {
	if ref, ok := l.data[s]; ok {
		return ref, nil
	}
	contents, err := s.records(1)
	if err != nil {
		return 0, err
	}
	if err := l.reserve(s.name, s.size); err != nil {
		return 0, err
	}
	// A constant that holds pointers is marked writable only for a dynamic linker's sake.
	readOnly := s.flags&elf.SHF_WRITE == 0 || strings.HasPrefix(s.name, ".data.rel.ro")
	ref := l.addRef(Ref{Kind: Data, Name: s.name, Size: int(s.size), Contents: bytes.Clone(contents), ReadOnly: readOnly})
	l.data[s] = ref
	l.placed = append(l.placed, s)
	variables, err := variables(s)
	for _, v := range variables {
		v.Ref = ref
		l.object.Globals = append(l.object.Globals, v)
	}
	return ref, err
}

// variables returns what the symbols of a section name, in order. A symbol
// without a size reaches to the next one.
func variables(s *section) ([]Global, error) {
	var named []*symbol
	for _, sym := range s.symbols {
		if sym.value > s.size || sym.size > s.size-sym.value {
			return nil, damaged("%q lies outside section %q", sym.name, s.name)
		}
		if !strings.HasPrefix(sym.name, ".L") { // the compiler's own labels
			named = append(named, sym)
		}
	}
	globals := make([]Global, len(named))
	next := s.size
	for i := len(named) - 1; i >= 0; i-- {
		sym := named[i]
		if i+1 < len(named) && named[i+1].value > sym.value {
			next = named[i+1].value
		}
		size := sym.size
		if size == 0 {
			size = next - sym.value
		}
		globals[i] = Global{Name: sym.name, Offset: int(sym.value), Size: int(size)}
	}
	return globals, nil
}

// defineMaps makes a Ref of each map in a section.
func (l *linker) defineMaps(s *section) error {
	contents, err := s.records(1)
	if err != nil {
		return err
	}
	if err := l.reserve(s.name, s.size); err != nil {
		return err
	}
	definitions, err := variables(s)
	if err != nil {
		return err
	}
	if name, ok := strings.CutPrefix(s.name, "maps/"); ok && len(definitions) == 0 {
		definitions = []Global{{Name: name, Size: int(s.size)}}
	}
	contents = bytes.Clone(contents)
	for i, d := range definitions {
		if i > 0 && definitions[i-1].Offset == d.Offset {
			continue // another name for the same map
		}
		stored := contents[min(d.Offset, len(contents)):min(d.Offset+d.Size, len(contents))]
		ref := l.addRef(Ref{Kind: Map, Name: d.Name, Section: s.name, Offset: d.Offset, Size: d.Size, Contents: stored})
		l.maps[s] = append(l.maps[s], ref)
	}
	return nil
}

// mapAt returns the last map that starts at or before an offset in a section,
// and how far before.
func (l *linker) mapAt(s *section, offset int64) (ref int, inside int64, ok bool) {
	refs := l.maps[s]
	i := sort.Search(len(refs), func(i int) bool { return int64(l.object.Refs[refs[i]].Offset) > offset })
	if i == 0 {
		return 0, 0, false
	}
	return refs[i-1], offset - int64(l.object.Refs[refs[i-1]].Offset), true
}
