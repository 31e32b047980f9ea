package ir

import "github.com/bpfvm/bpfvm/isa"

// A Neighbour is one of the accesses that share a check. They are listed in the order in which they run.
type Neighbour struct {
	Pos    Pos
	Offset uint64 // from the lowest
	Width  isa.Width
	Writes bool
}

// Extent returns how many bytes an access spans, or a Speculate checks.
func (f *Func) Extent(v *Value) uint64 {
	if v.Op != Locate && v.Op != Speculate || f.Shared[v] == nil {
		return uint64(v.Width.Bytes())
	}
	var end uint64
	for _, n := range f.Shared[v] {
		end = max(end, n.Offset+uint64(n.Width.Bytes()))
	}
	return end
}
