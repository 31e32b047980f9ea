package compiler

import "github.com/bpfvm/bpfvm/internal/object"

// A Symbol names a range of installed code, for a profiler.
type Symbol struct {
	Address uintptr
	Size    int
	Name    string
}

// Symbols divides code that was compiled with marks among o's functions. What
// has been inlined goes under the name of the function that it came from.
func (c *Code) Symbols(o *object.Object) (symbols []Symbol) {
	marks := c.image.Marks
	for i, mark := range marks {
		name, end := "(runtime)", c.size
		if f := o.FunctionAt(mark.Index); f != nil {
			name = f.Name
		}
		if i+1 < len(marks) {
			end = marks[i+1].Offset
		}
		if last := len(symbols) - 1; last >= 0 && symbols[last].Name == name {
			symbols[last].Size += end - mark.Offset
		} else if end > mark.Offset {
			symbols = append(symbols, Symbol{c.base + uintptr(mark.Offset), end - mark.Offset, name})
		}
	}
	return symbols
}
