package passes

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of lower for accesses whose region is only known at run time.

// maxDisplacement is far less than sandbox.Origin.
const maxDisplacement = 1 << 20

// isNear reports whether a distance, which may be negative, is within maxDisplacement.
func isNear(distance uint64) bool { return distance+maxDisplacement < 2*maxDisplacement }

// splitAddress returns an address as a value and a small constant.
func splitAddress(address *ir.Value) (base *ir.Value, displacement uint64) {
	if base, displacement = address.Resolved().Offset(); !isNear(displacement) {
		return address.Resolved(), 0
	}
	return base.Resolved(), displacement
}

// lookUp is the general case, which goes through the region table.
//
// A valid address has its slot in the top 24 bits, then 8 zeros, then Origin plus
// its offset. Adding a small displacement changes only that last part, so the
// accesses to one structure all share the first check and the table's entry.
func lookUp(c *ir.Cursor, v *ir.Value) *ir.Value {
	base, displacement := splitAddress(v.Args[0])
	slot := c.EmitAux(ir.Rotate, 32, 64-sandbox.SlotShift, c.EmitConst(ir.Shr, 64, base, 32))
	slots := c.LoadStable(c.State(), uint64(ir.TableLenWord))
	check(c, v, ir.Guard, displacement, slot, slots, base).Cond = isa.JumpLt
	if v.Flags&ir.Chased != 0 {
		slot = c.Emit(ir.Predict, 64, slot)
	}
	host, limit := tableEntry(c, v, clamp(c, isa.JumpLt, slot, slots, slot, c.Const(0)), c.Extent(v))

	offset := c.EmitConst(ir.Add, 32, base, (displacement-sandbox.Origin)&low32)
	check(c, v, ir.Guard, displacement, offset, limit, base).Cond = isa.JumpSLt
	return clampAddress(c, isa.JumpSLt, offset, limit, c.Emit(ir.Add, 64, host, offset))
}

// tableEntry returns the host address of the region in a slot, and at how many
// offsets size bytes of the access v fit in it. That number is signed, and may be negative.
func tableEntry(c *ir.Cursor, v, slot *ir.Value, size uint64) (host, limit *ir.Value) {
	power := uint64(bits.TrailingZeros64(ir.RegionSize))
	index := c.EmitConst(ir.Shl, 64, c.EmitConst(ir.Mul, 64, slot, ir.RegionSize>>power), power)
	entry, field := c.Emit(ir.Add, 64, c.LoadStable(c.State(), uint64(ir.TableWord)), index), ir.RegionReadable
	if writes(v) {
		field = ir.RegionWritable
	}
	return c.LoadStable(entry, ir.RegionHost), c.Plus(c.LoadStable(entry, field), 1-size)
}

// nearestRegion is tableEntry for the region nearest an address, with the address's offset in it. It never
// faults: a slot that does not exist is replaced with the input's, from which the offset is huge.
func nearestRegion(c *ir.Cursor, v, address *ir.Value, size uint64) (host, limit, offset *ir.Value) {
	slot := c.EmitConst(ir.Shr, 64, c.Plus(address, 1<<(sandbox.SlotShift-1)-sandbox.Origin), sandbox.SlotShift)
	slot = c.Choose(isa.JumpLt, 64, slot, c.LoadStable(c.State(), uint64(ir.TableLenWord)), slot, c.Const(0))
	host, limit = tableEntry(c, v, slot, size)
	return host, limit, c.Emit(ir.Sub, 64, address, c.Plus(c.EmitConst(ir.Shl, 64, slot, sandbox.SlotShift), sandbox.Origin))
}

// maxEarly is how many look-ups one loop may have done for it. Each holds three values.
const maxEarly = 4

// earlyLookUps finds regions before a loop, for accesses at a bounded distance
// from a pointer that the loop does not change. Regions are so far apart that
// such an access is either in the region nearest that pointer, or in none.
type earlyLookUps struct {
	quiet map[*ir.Loop]bool
	found map[*ir.Loop][]earlyLookUp
}

type earlyLookUp struct {
	pointer *ir.Value
	size    uint64
	writes  bool

	// Adding toOffset to an address gives its offset in the region. limit is unsigned.
	toOffset, host, limit *ir.Value
}

func newEarlyLookUps(f *ir.Func) *earlyLookUps {
	return &earlyLookUps{found: map[*ir.Loop][]earlyLookUp{}, quiet: loopsWithout(f, func(v *ir.Value) bool {
		return endsEpoch(v) || v.Op == ir.EnterFrame && f.Frames[v.Pos.Frame].Mapped
	})}
}

// locate is lookUp, with less to do on each iteration where it can.
func (e *earlyLookUps) locate(c *ir.Cursor, v *ir.Value) *ir.Value {
	loop := c.Block.Loop
	if !e.quiet[loop] || loop.Preheader() == nil {
		return lookUp(c, v)
	}
	base, displacement := splitAddress(v.Args[0])
	pointer := anchor(base, c.Block)
	if loop.Contains(pointer.Block) {
		return lookUp(c, v)
	}
	found := e.find(c, loop, pointer, v)
	if found == nil {
		return lookUp(c, v)
	}
	offset := c.Plus(c.Emit(ir.Add, 64, base, found.toOffset), displacement)
	check(c, v, ir.Guard, displacement, offset, found.limit, base).Cond = isa.JumpLt
	return clampAddress(c, isa.JumpLt, offset, found.limit, c.Emit(ir.Add, 64, found.host, offset))
}

// anchor returns a pointer whose nearest region is the only one that an access in b at base can be in.
func anchor(base *ir.Value, b *ir.Block) *ir.Value {
	if base.Op == ir.Add && base.Width == 64 && base.Flags&ir.Small != 0 {
		return base.Args[0].Resolved()
	}
	// A pointer that takes small steps, and is checked on every iteration, cannot get far from where it started.
	if isCounter(base, b.Loop) {
		entry, latch := b.Loop.Edges()
		if b.Dominates(b.Loop.Header.Preds[latch].Block) && base.Args[latch].Resolved().Width == 64 {
			return base.Args[entry].Resolved()
		}
	}
	return base
}

func (e *earlyLookUps) find(c *ir.Cursor, loop *ir.Loop, pointer, v *ir.Value) *earlyLookUp {
	for i, found := range e.found[loop] {
		if found.pointer == pointer && found.size == c.Extent(v) && found.writes == writes(v) {
			return &e.found[loop][i]
		}
	}
	if len(e.found[loop]) == maxEarly {
		return nil
	}
	// Nothing here may fault, for the loop may never make the access.
	c = &ir.Cursor{Func: c.Func, Block: loop.Preheader(), Pos: c.Pos}
	host, limit, offset := nearestRegion(c, v, pointer, c.Extent(v))
	zero, toOffset := c.Const(0), c.Emit(ir.Sub, 64, offset, pointer)
	found := earlyLookUp{pointer, c.Extent(v), writes(v), toOffset, host, c.Choose(isa.JumpSGt, 64, limit, zero, limit, zero)}
	e.found[loop] = append(e.found[loop], found)
	return &found
}
