package object

import (
	"debug/elf"
	"errors"

	"github.com/bpfvm/bpfvm/isa"
)

var errStripped = errors.New("the object has been stripped of its symbols and relocations: build it again, and strip it only with llvm-strip -g")

// checkStripped refuses what an object without a symbol table can no longer mean.
// Its relocations have gone too, and what they left in place would run as it stands.
func (l *linker) checkStripped() error {
	if l.sectionOfKind(elf.SHT_SYMTAB) != nil {
		return nil
	}
	var largest uint64 // of the sections whose addresses code may load
	hasText := false
	for _, s := range l.sections {
		if s.role() == roleMaps && s.size > 0 && l.maps[s] == nil {
			return errStripped
		}
		if s.role() != roleNone && s.role() != roleMetadata {
			largest = max(largest, s.size)
		}
		hasText = hasText || isText(s.name) && s.size > 0
	}
	code := l.object.Code
	for _, f := range l.object.Functions {
		for at := f.Start; at < f.End; at++ {
			// Compilers load a small constant with a move, so a wide load of one was an offset.
			isAddress := code[at].Opcode == OpcodeWide && code[at].Src == 0 && at+1 < f.End && isa.Imm64(code, at) < largest
			if isAddress || code[at].Opcode == OpcodeCall && code[at].Src == SrcCallLocal && (code[at].Imm == -1 || hasText && !f.InText()) {
				l.refuse(at, errStripped)
			}
		}
	}
	return nil
}
