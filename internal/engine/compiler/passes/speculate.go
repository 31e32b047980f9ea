package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// speculate gives each access that could go anywhere the region that its address was
// derived from. A right guess is checked with one comparison. A wrong one is slow
// but still right, so nothing here needs to be sound.
func speculate(f *ir.Func) bool {
	g, settled := findOrigins(f)
	if !settled {
		return false
	}
	for v := range f.Values {
		if isUnknownAccess(v) {
			if slot, ok := g.of(v.Args[0]).slot(); ok {
				if _, known := regionSize(f, v, slot); known {
					v.Aux, v.Proof = uint64(slot), ir.Speculated
				}
			}
		}
	}
	return false
}

func isUnknownAccess(v *ir.Value) bool {
	return (v.Op == ir.Read || v.Op == ir.Write || v.Op == ir.Locate) && v.Proof == ir.Unknown
}

func maySpeculate(f *ir.Func) bool {
	// A Speculate's result cannot be clamped, because it may rightly lead anywhere.
	return !isHardened(f) && slices.ContainsFunc(f.Blocks, func(b *ir.Block) bool { return slices.ContainsFunc(b.Values, isUnknownAccess) })
}

// An origin is a slot plus firstSlot, or one of the constants.
type origin uint32

const (
	nothing   origin = iota // not seen yet, or null
	elsewhere               // a number, or a pointer to who knows where
	firstSlot
)

func (o origin) slot() (sandbox.Slot, bool) { return sandbox.Slot(o - firstSlot), o >= firstSlot }

func (o origin) or(other origin) origin {
	switch {
	case o == nothing:
		return other
	case other == nothing, other == o:
		return o
	}
	return elsewhere
}

type spill struct {
	frame  int32
	offset uint64
}

type originAnalysis struct {
	f       *ir.Func
	origins []origin // by ID
	spills  map[spill]origin
}

// findOrigins reports false if it has given up.
func findOrigins(f *ir.Func) (_ *originAnalysis, settled bool) {
	g := &originAnalysis{f: f, origins: make([]origin, f.NumIDs()), spills: map[spill]origin{}}
	// Each round carries origins once more around loops and through spills.
	for range 6 {
		if !g.round() {
			return g, true
		}
	}
	return g, false
}

func (g *originAnalysis) of(v *ir.Value) origin {
	switch slot, near := slotNear(v.Aux); {
	case v.Is(0):
		return nothing
	case v.Op == ir.Const && near:
		return firstSlot + origin(slot)
	case v.Op.IsFloating():
		return elsewhere
	}
	return g.origins[v.ID]
}

func (g *originAnalysis) round() (changed bool) {
	for _, b := range g.f.Blocks {
		for v := range b.All {
			if key := (spill{v.Pos.Frame, v.Aux}); v.Op == ir.FrameWrite && v.Width == 64 {
				o := g.spills[key].or(g.of(v.Args[0]))
				changed = changed || o != g.spills[key]
				g.spills[key] = o
			} else if o := g.derive(v); o != g.origins[v.ID] {
				g.origins[v.ID], changed = o, changed || v.Op == ir.Phi && len(g.f.Loops) > 0
			}
		}
	}
	return changed
}

func (g *originAnalysis) derive(v *ir.Value) origin {
	packet := firstSlot + origin(sandbox.InputSlot)
	switch {
	case v.Op == ir.Phi:
		o := nothing
		for _, arg := range v.Args {
			o = o.or(g.of(arg))
		}
		return o
	case v.Op == ir.Select:
		return g.of(v.Args[2]).or(g.of(v.Args[3]))
	case v.Op == ir.Read && v.Width == 32 && v.Proof != ir.Unknown && sandbox.Slot(v.Aux) == sandbox.ContextSlot:
		return packet // as xdp_md.data is
	case v.Width != 64:
	case v.Op == ir.FrameRead:
		return g.spills[spill{v.Pos.Frame, v.Aux}]
	case v.Op == ir.Sub && g.of(v.Args[1]) < firstSlot:
		return g.of(v.Args[0])
	case v.Op == ir.Add:
		pointer, other := v.Args[0], v.Args[1]
		if g.of(pointer) < firstSlot {
			pointer, other = other, pointer
		}
		switch o := g.of(pointer); {
		case o < firstSlot && (o == nothing && pointer.Op != ir.Const || g.of(other) == nothing && other.Op != ir.Const):
			return nothing
		case o < firstSlot, g.of(other) >= firstSlot:
		case o == packet && g.f.Program.Layout.ContextInR1 && mayBePointer(other):
			// The context's field was more likely a length.
		default:
			return o
		}
	}
	return elsewhere
}

func mayBePointer(v *ir.Value) bool {
	return v.Width == 64 && (v.Op == ir.Phi || v.Op == ir.Add || v.Op == ir.Dynamic || v.Op == ir.Load || v.Op == ir.Read || v.Op == ir.FrameRead)
}
