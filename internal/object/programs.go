package object

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// InText reports whether f is where compilers put a function that names no section.
func (f *Function) InText() bool {
	return f.Section == ".text" || strings.HasPrefix(f.Section, ".text.")
}

// Programs returns the functions that can be run by name.
func (o *Object) Programs() (programs []*Function) {
	for i := range o.Functions {
		if f := &o.Functions[i]; f.Program {
			programs = append(programs, f)
		}
	}
	return programs
}

// ErrNoProgram is the root package's.
var ErrNoProgram = errors.New("no such program")

type noProgram string

func (e noProgram) Error() string      { return string(e) }
func (noProgram) Is(target error) bool { return target == ErrNoProgram }

// CannotChoose returns the error for a name that picks none of the choices, or several.
func CannotChoose(name string, choices []string, several bool) error {
	switch list := strings.Join(choices, ", "); {
	case len(choices) == 0:
		return errors.New("the object has no program: it needs a function that is not static")
	case several:
		return noProgram("there are several programs, so name one of them: " + list)
	default:
		return noProgram(fmt.Sprintf("there is no program named %q: choose from %s", name, list))
	}
}

// choosePrograms marks the functions that a user would run: the global ones, and
// static ones that have a section other than .text and are not subroutines. An
// object with neither offers the first function of each section.
func (o *Object) choosePrograms() {
	subroutines := o.subroutines()
	for i := range o.Functions {
		f := &o.Functions[i]
		f.Program = f.Global || !f.InText() && !subroutines[f.Start]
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
		if ins.Opcode == OpcodeCall && ins.Src == SrcCallLocal || ins.Opcode == OpcodeWide && ins.Src == SrcCodeAddress {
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
