package object

import (
	"debug/elf"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// InText reports whether f is where compilers put a function that names no section.
func (f *Function) InText() bool { return isText(f.Section) }

func isText(section string) bool { return section == ".text" || strings.HasPrefix(section, ".text.") }

// Programs returns the functions that can be run by name.
func (o *Object) Programs() (programs []*Function) {
	for i := range o.Functions {
		if f := &o.Functions[i]; f.Program {
			programs = append(programs, f)
		}
	}
	return programs
}

// ErrNoCode is the error of an object that has nothing to run.
var ErrNoCode = errors.New("the object has no code: check that its functions are not all static and unused")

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
func (l *linker) choosePrograms() {
	o := l.object
	subroutines, leftovers := o.subroutines(), l.leftovers()
	for i := range o.Functions {
		f := &o.Functions[i]
		f.Program = f.Global || !f.InText() && !subroutines[f.Start] && !leftovers[f.Start]
	}
	if slices.ContainsFunc(o.Functions, func(f Function) bool { return f.Program }) {
		return
	}
	for i := range o.Functions {
		f := &o.Functions[i]
		f.Program = f.Section != supportSection && (i == 0 || o.Functions[i-1].Section != f.Section)
	}
}

// leftovers returns where the code without a symbol starts, in an object whose programs
// have symbols. That is what a static linker leaves of a weak program that it overrides.
func (l *linker) leftovers() map[int]bool {
	starts, named := map[int]bool{}, false
	for s, pieces := range l.code {
		for _, p := range pieces {
			starts[p.start] = p.symbol == nil
			named = named || p.symbol != nil && p.symbol.kind == elf.STT_FUNC && p.symbol.global() && !isText(s.name)
		}
	}
	if !named {
		return nil
	}
	return starts
}

// IsStructOps reports whether a data section holds tables of programs, for Linux to call.
func IsStructOps(section string) bool {
	return strings.HasPrefix(strings.TrimPrefix(section, "?"), ".struct_ops")
}

// subroutines returns the indexes in Code that the object calls, or could call
// through a pointer. A pointer in a map or in .struct_ops is for the host to call.
func (o *Object) subroutines() map[int]bool {
	called := map[int]bool{}
	for at, ins := range o.Code {
		if refersToFunction(ins) {
			called[at+1+int(ins.Imm)] = true
		}
	}
	for _, ref := range o.Refs {
		if ref.Kind != Data || IsStructOps(ref.Name) {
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
