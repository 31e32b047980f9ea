package disasm

import (
	"github.com/bpfvm/bpfvm/internal/object"
)

// A Guide describes single instructions, in any order, for a listing of something else.
type Guide struct {
	printer *printer
	shown   object.Line
}

// NewGuide fails as [Listing] does.
func NewGuide(o *object.Object, options Options) (*Guide, error) {
	p, err := newPrinter(o, options)
	return &Guide{printer: p}, err
}

// Entries returns where the function that the options name starts, or else each program.
func (g *Guide) Entries() (entries []int) {
	for _, f := range g.printer.functions {
		if name := g.printer.Program; f.Name == name || f.Program && (name == "" || f.Section == name) {
			entries = append(entries, f.Start)
		}
	}
	return entries
}

// Label returns the name of a function's first instruction.
func (g *Guide) Label(at int) string {
	if f := g.printer.FunctionAt(at); f != nil && f.Start == at {
		return f.Name
	}
	return g.printer.labels[at]
}

// Describe returns an instruction as a listing has it, after its source line if that has changed.
func (g *Guide) Describe(at int) string { return g.printer.lines(at, &g.shown) }
