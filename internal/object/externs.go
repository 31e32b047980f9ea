package object

import (
	"encoding/binary"
	"fmt"
)

// maxTypes keeps package btf, which follows chains of types recursively, within
// a goroutine's stack. An object holds only the types that it uses.
const maxTypes = 1 << 16

// A declaration is BTF's record of an extern.
type declaration struct {
	id            uint32
	name, section string
	function      bool
}

// The kinds of BTF type that have a use here.
const (
	btfFunc    = 12
	btfVar     = 14
	btfDatasec = 15
)

// btfKinds says how many bytes follow a type's first twelve: once, and for each member.
var btfKinds = [...]struct{ once, each uint64 }{
	1:          {once: 4},  // integer
	3:          {once: 12}, // array
	4:          {each: 12}, // struct
	5:          {each: 12}, // union
	6:          {each: 8},  // enum
	13:         {each: 8},  // prototype
	btfVar:     {once: 4},
	btfDatasec: {each: 12},
	17:         {once: 4},  // declaration tag
	19:         {each: 12}, // 64-bit enum
}

// declarations finds the externs among BTF's types. It skims
// them itself because linking needs little else of BTF, and because package btf
// refuses a .ksyms section that has typed variables.
func declarations(types []byte, fields binary.ByteOrder, names *btfStrings) ([]declaration, error) {
	const headSize, linkageExtern = 12, 2
	var found []declaration
	byID := map[uint32]int{}
	var datasecs [][]byte
	for id := uint32(1); len(types) >= headSize; id++ {
		if id > maxTypes {
			return nil, fmt.Errorf("it has more than the limit of %d types", maxTypes)
		}
		info := fields.Uint32(types[4:])
		kind, members := info>>24&0x1f, info&0xffff
		if int(kind) >= len(btfKinds) {
			return nil, fmt.Errorf("type %d is of the unknown kind %d", id, kind)
		}
		record, ok := within(types, 0, headSize+btfKinds[kind].once+btfKinds[kind].each*uint64(members))
		if !ok {
			return nil, fmt.Errorf("type %d is cut short", id)
		}
		types = types[len(record):]
		switch {
		case kind == btfFunc && members == linkageExtern, kind == btfVar && fields.Uint32(record[headSize:]) == linkageExtern:
			byID[id] = len(found)
			found = append(found, declaration{id: id, name: names.key(fields.Uint32(record)), function: kind == btfFunc})
		case kind == btfDatasec:
			datasecs = append(datasecs, record)
		}
	}
	for _, record := range datasecs {
		for members := record[headSize:]; len(members) > 0; members = members[btfKinds[btfDatasec].each:] {
			if i, ok := byID[fields.Uint32(members)]; ok {
				found[i].section = names.at(fields.Uint32(record))
			}
		}
	}
	return found, nil
}

// describeExterns adds what BTF knows about externs, and ELF does not, to their Refs.
func (l *linker) describeExterns(declarations []declaration) {
	for _, d := range declarations {
		if index, ok := l.externs[d.name]; ok {
			ref := &l.object.Refs[index]
			ref.Section = d.section
			if d.function {
				ref.Kind = ExternFunction
			}
		}
	}
}
