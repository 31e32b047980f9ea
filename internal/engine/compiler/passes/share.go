package passes

import (
	"cmp"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// A run of neighbours spans at most maxSpan bytes, and has at most maxNeighbours, each of which costs a site.
const maxSpan, maxNeighbours = 256, 32

// share has accesses at fixed distances from one pointer make one check, of all that they span.
//
// If that fails then so would one of theirs, and Go tries them in turn to find the first.
// The fault thus comes early, so nothing that could be seen afterwards, and no other check,
// may lie between them. Only the last can be a store.
func share(f *ir.Func) bool {
	leaders := map[*ir.Value][]*ir.Value{}
	var run []*ir.Value
	end := func() {
		if worthSharing(run) {
			leaders[run[0]] = slices.Clone(run)
		}
		run = run[:0]
	}
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			switch isAccess := v.Op == ir.Read || v.Op == ir.Write; {
			case isAccess && v.Proof != ir.Proved:
				if len(run) > 0 && !isNeighbour(run, v) {
					end()
				}
				if run = append(run, v); v.Op == ir.Write {
					end()
				}
			case v.Op.HasEffect() && v.Op != ir.Read && v.Op != ir.Count && v.Op != ir.FrameWrite:
				end()
			}
		}
		end()
	}
	if len(leaders) == 0 {
		return false
	}
	f.Shared = map[*ir.Value][]ir.Neighbour{}
	hosts := map[*ir.Value]portion{}
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if run := leaders[v]; run != nil {
			locateAll(c, run, hosts)
		}
		if at, ok := hosts[v]; ok {
			accessHost(c, v, c.Plus(at.host, at.offset))
		}
	})
	return true
}

func wantsSharing(f *ir.Func) bool { return !isHardened(f) && f.Has(ir.Read) }

// splitNeighbour is splitAddress for an access, with no base if its address is constant.
func splitNeighbour(v *ir.Value) (base *ir.Value, displacement uint64) {
	if address, ok := v.Args[0].Resolved().Const(); ok {
		return nil, address
	}
	return splitAddress(v.Args[0])
}

func isNeighbour(run []*ir.Value, v *ir.Value) bool {
	first := run[0]
	base, offset := splitNeighbour(first)
	other, its := splitNeighbour(v)
	return len(run) < maxNeighbours && base == other && its-offset+maxSpan/2 < maxSpan && v.Proof == first.Proof && v.Aux == first.Aux
}

// worthSharing allows for the limit of an odd size, which takes two instructions to work out.
func worthSharing(run []*ir.Value) bool {
	return len(run) > 2 || len(run) == 2 && (run[0].Proof == ir.Unknown || sandbox.Slot(run[0].Aux) >= sandbox.FirstFrameSlot)
}

// A portion is where an access is in what a Locate has found.
type portion struct {
	host   *ir.Value
	offset uint64
}

func locateAll(c *ir.Cursor, run []*ir.Value, hosts map[*ir.Value]portion) {
	first, last := run[0], run[len(run)-1]
	base, start := splitNeighbour(first)
	displacement := func(v *ir.Value) int64 {
		_, d := splitNeighbour(v)
		return int64(d - start)
	}
	lowest := displacement(slices.MinFunc(run, func(a, b *ir.Value) int { return cmp.Compare(displacement(a), displacement(b)) }))
	if base == nil {
		base = c.Const(0)
	}
	host := c.EmitAux(ir.Locate, first.Width, first.Aux, c.Plus(base, start+uint64(lowest)))
	if host.Proof, host.Flags = first.Proof, first.Flags&ir.Chased; last.Op == ir.Write {
		host.Flags |= ir.Writes
	}
	for _, v := range run {
		offset := uint64(displacement(v) - lowest)
		hosts[v], c.Shared[host] = portion{host, offset}, append(c.Shared[host], ir.Neighbour{Pos: v.Pos, Offset: offset, Width: v.Width, Writes: v.Op == ir.Write})
	}
}
