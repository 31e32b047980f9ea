package object

import (
	"slices"
	"strings"
)

// choosePrograms marks the functions that a user would run: the global ones, and
// static ones that have a section other than .text and are not subroutines. An
// object with neither offers the first function of each section.
func (o *Object) choosePrograms() {
	subroutines := o.subroutines()
	for i := range o.Functions {
		f := &o.Functions[i]
		inText := f.Section == ".text" || strings.HasPrefix(f.Section, ".text.")
		f.Program = f.Global || !inText && !subroutines[f.Start]
	}
	if slices.ContainsFunc(o.Functions, func(f Function) bool { return f.Program }) {
		return
	}
	for i := range o.Functions {
		f := &o.Functions[i]
		f.Program = f.Section != supportSection && (i == 0 || o.Functions[i-1].Section != f.Section)
	}
}

// subroutines returns the indexes in Code that the object calls, or could call
// through a pointer. A pointer in a map or in .struct_ops is for the host to call.
func (o *Object) subroutines() map[int]bool {
	called := map[int]bool{}
	for at, ins := range o.Code {
		if ins.Opcode == opcodeCall && ins.Src == srcCallLocal || ins.Opcode == opcodeWide && ins.Src == srcCodeAddress {
			called[at+1+int(ins.Imm)] = true
		}
	}
	for _, ref := range o.Refs {
		if ref.Kind != Data || strings.HasPrefix(strings.TrimPrefix(ref.Name, "?"), ".struct_ops") {
			continue
		}
		for _, p := range ref.Pointers {
			if p.Ref == InCode {
				called[int(p.Addend)] = true
			}
		}
	}
	return called
}
