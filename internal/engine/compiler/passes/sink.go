package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// sink delays each step of a loop's counter until it is needed. The old value has
// usually died by then, so the new one can take its register.
func sink(f *ir.Func) bool {
	isStep := make([]bool, f.NumIDs())
	for _, loop := range f.Loops {
		for _, phi := range loop.Header.Phis {
			for _, arg := range phi.Args {
				if _, ok := stepOf(arg, phi); ok {
					isStep[arg.ID] = true
				}
			}
		}
	}
	var delayed []*ir.Value
	for _, b := range f.Blocks {
		if b.Loop == nil {
			continue
		}
		kept := b.Values[:0]
		for _, v := range b.Values {
			for _, arg := range v.Args {
				if i := slices.Index(delayed, arg); i >= 0 {
					kept, delayed = append(kept, arg), slices.Delete(delayed, i, i+1)
				}
			}
			if isStep[v.ID] {
				delayed = append(delayed, v)
			} else {
				kept = append(kept, v)
			}
		}
		kept = append(kept, delayed...)
		b.Values, delayed = kept, delayed[:0]
	}
	return false
}
