package assembler

import (
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// Link returns the unit in the form that is loaded. Unless it brings source lines
// in BTF, its lines are those of the assembly, in the named file.
func (u *Unit) Link(file string) (*object.Object, error) {
	if u.unresolved != nil {
		return nil, u.unresolved
	}
	if u.isBare() {
		code, err := u.Code()
		if err != nil {
			return nil, err
		}
		o := object.FromCode(code, u.Order)
		o.Lines = appendLines(nil, file, u.sections[0], 0, o.Functions[0])
		return o, nil
	}
	o, err := object.ParseELF(u.ELF())
	if err != nil || len(o.Lines) > 0 {
		return o, err
	}
	functions := map[string]*symbol{}
	for _, s := range u.exported() {
		functions[s.name] = s
	}
	for _, f := range o.Functions {
		if s := functions[f.Name]; s != nil && s.section != nil {
			o.Lines = appendLines(o.Lines, file, s.section, s.offset, f)
		}
	}
	return o, nil
}

// isBare reports whether the unit is only instructions, which may jump anywhere
// among themselves, and whose map indexes and BTF IDs are the host's.
func (u *Unit) isBare() bool {
	return len(u.sections[0].relocations) == 0 &&
		!slices.ContainsFunc(u.sections[1:], func(s *section) bool { return len(s.data) > 0 }) &&
		!slices.ContainsFunc(u.symbols, (*symbol).isFunction)
}

// appendLines appends the lines of the function at an offset in a section.
func appendLines(lines []object.Line, file string, in *section, offset int, f object.Function) []object.Line {
	first, _ := slices.BinarySearchFunc(in.origins, offset, func(o origin, offset int) int { return o.offset - offset })
	for _, o := range in.origins[first:] {
		index := f.Start + (o.offset-offset)/isa.SlotSize
		if index >= f.End {
			break
		}
		lines = append(lines, object.Line{Index: index, File: file, Line: o.line.Number, Text: strings.TrimSpace(o.line.Text)})
	}
	return lines
}

// CodeELF returns an ELF object whose one function, main, is the given code.
func CodeELF(code []isa.Instruction, order isa.ByteOrder) []byte {
	p := newParser(order)
	p.section.data = isa.Encode(code, order)
	return p.ELF()
}
