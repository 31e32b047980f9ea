package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// chase speeds up loops that follow links from node to node. Each iteration waits for the
// last one's load, and would wait twice as long again for the region table. But a
// structure seldom leaves its region. If the function shows which that is, an access
// tries it first. Otherwise lower predicts the table's entry.
//
// A loop over an array of pointers is left alone. Its iterations overlap anyway, and its
// pointers may well lead to a different region each.
func chase(f *ir.Func) (changed bool) {
	var blocks []*ir.Block
	for _, b := range f.Blocks {
		for _, v := range b.Values {
			if b.Loop != nil && !b.Cold && isUnknownAccess(v) && isLink(v.Args[0], b.Loop, linkDepth) {
				v.Flags, blocks = v.Flags|ir.Chased, append(blocks, b)
			}
		}
	}
	if len(blocks) == 0 || len(blocks) > maxChased {
		return false
	}
	region, known := storedRegion(f)
	if !known {
		return false
	}
	for _, b := range slices.Compact(blocks) {
		// Going backwards, a split moves only what the last one left.
		for i, v := range slices.Backward(b.Values) {
			if _, allowed := regionSize(f, v, region); allowed && v.Flags&ir.Chased != 0 {
				tryRegion(f, b, i, region)
				changed = true
			}
		}
	}
	return changed
}

func wantsChase(f *ir.Func) bool { return hasLoop(f) && f.Has(ir.Read) && !isHardened(f) }

const (
	// maxChased bounds how many accesses of a function are compiled twice.
	maxChased = 256
	// linkDepth and maxLinkWays bound the search from an address back to a load.
	linkDepth, maxLinkWays = 4, 4
)

// isLink reports whether the loop may get pointer from memory whose region it does not know.
func isLink(pointer *ir.Value, loop *ir.Loop, depth int) bool {
	if !loop.Contains(pointer.Block) {
		return false
	}
	var sources []*ir.Value
	switch pointer.Op {
	case ir.Read:
		return pointer.Width == 64 && pointer.Proof == ir.Unknown
	case ir.Add, ir.Swap, ir.Phi:
		sources = pointer.Args[:min(len(pointer.Args), maxLinkWays)]
	case ir.Select:
		sources = pointer.Args[2:]
	}
	return depth > 0 && slices.ContainsFunc(sources, func(v *ir.Value) bool { return isLink(v, loop, depth-1) })
}

// storedRegion returns the region of the pointers that f stores, if all that it can tell about agree.
func storedRegion(f *ir.Func) (sandbox.Slot, bool) {
	g, settled := findOrigins(f)
	if !settled {
		return 0, false
	}
	stored := nothing
	for v := range f.Values {
		if v.Op == ir.Write && v.Width == 64 && g.of(v.Args[1]) >= firstSlot {
			stored = stored.or(g.of(v.Args[1]))
		}
	}
	return stored.slot()
}

// tryRegion has the access that is b's ith value test for a region, and go through the table only if that fails.
func tryRegion(f *ir.Func, b *ir.Block, i int, slot sandbox.Slot) {
	access, rest := b.Values[i], f.Cut(b, i+1)
	b.Values = b.Values[:i]
	c := &ir.Cursor{Func: f, Block: b, Pos: access.Pos}
	likely, unlikely := c.Fork(rest, isa.JumpLt, offsetFrom(c, access.Args[0], slot.Start()), limitIn(c, access, slot, c.Extent(access)))
	inside, outside := f.Clone(access), f.Clone(access)
	inside.Aux, inside.Proof = uint64(slot), ir.Proved
	(&ir.Cursor{Func: f, Block: likely}).Append(inside)
	(&ir.Cursor{Func: f, Block: unlikely}).Append(outside)
	if access.Op.HasResult() {
		access.Replace(f.NewPhi(rest, inside, outside))
	}
}
