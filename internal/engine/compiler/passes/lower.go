package passes

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// lower turns accesses to guest memory into accesses to host memory, behind
// whatever checks their proofs leave. Every check that compiled code makes is made
// here, in lookup.go or in dynamic.go, unless a branch was added along with the proof.
func lower(f *ir.Func) bool {
	// A frame must start as zeros wherever something might read it.
	readable := directlyRead(f)
	early := newEarlyLookUps(f)
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		switch frame := f.Frames[v.Pos.Frame]; v.Op {
		case ir.Read, ir.Write, ir.Locate:
			accessHost(c, v, locate(c, v, early))
		case ir.FrameRead, ir.FrameWrite:
			accessHost(c, v, frameHost(c, frame, v.Aux))
		case ir.EnterFrame:
			readable[v.Pos.Frame].Remove(frame.Promoted)
			readable[v.Pos.Frame].Add(frame.Reached)
			if start, end := readable[v.Pos.Frame].Hull(); end > 0 {
				start, end = start&^15, (end+15)&^15
				c.EmitAux(ir.Clear, 0, uint64(end-start), frameHost(c, frame, uint64(start)))
			}
			mapFrame(c, frame, sandbox.FrameSize)
			v.Remove()
		case ir.Fits:
			v.Replace(fits(c, v))
		case ir.Expose:
			v.Replace(exposed(c, v))
		case ir.Dynamic:
			v.Replace(v.Args[0])
		case ir.InputLength:
			v.Replace(c.Window(ir.LengthWord))
		case ir.LeaveFrame:
			mapFrame(c, frame, 0)
			v.Remove()
		}
	})
	return true
}

// accessHost replaces the access v with one at a host address. If v only finds memory, it becomes that address.
func accessHost(c *ir.Cursor, v, host *ir.Value) {
	switch v.Op {
	case ir.Read, ir.FrameRead:
		v.Replace(c.Load(v.Width, host))
	case ir.Write, ir.FrameWrite:
		c.Store(v.Width, host, v.Args[len(v.Args)-1])
		v.Remove()
	default:
		v.Replace(host)
	}
}

// directlyRead returns, for each frame, the bytes that are read by name.
func directlyRead(f *ir.Func) []ir.Bytes {
	read := make([]ir.Bytes, len(f.Frames))
	if !f.Has(ir.FrameRead, ir.Expose) {
		return read
	}
	for v := range f.Values {
		if v.Op == ir.FrameRead {
			read[v.Pos.Frame].Add(ir.Span(int(v.Aux), int(v.Aux)+v.Width.Bytes()))
		} else if exposed, ok := namedBytes(v); ok {
			read[v.Pos.Frame].Add(exposed)
		}
	}
	return read
}

// perDepth returns base plus size for each frame above the function's own.
func perDepth(c *ir.Cursor, frame *ir.Frame, base *ir.Value, size uint64) *ir.Value {
	if c.Root {
		return base
	}
	depth := c.Invariant(ir.DepthWord)
	depth = clamp(c, isa.JumpLt, depth, c.Const(uint64(c.Program.Layout.Depth-frame.Depth)), depth, c.Const(0))
	return c.Emit(ir.Add, 64, base, c.EmitConst(ir.Mul, 64, depth, size))
}

// clamp returns x, which is used only if cond holds of a and b. Hardened code does
// not trust a branch to see to that: it makes x safe without one.
func clamp(c *ir.Cursor, cond isa.Op, a, b, x, safe *ir.Value) *ir.Value {
	if !isHardened(c.Func) {
		return x
	}
	return c.Choose(cond, 64, a, b, x, safe)
}

// clampAddress is clamp for a host address.
func clampAddress(c *ir.Cursor, cond isa.Op, offset, limit, address *ir.Value) *ir.Value {
	return clamp(c, cond, offset, limit, address, c.Plus(c.State(), uint64(ir.DecoyWord)))
}

func frameHost(c *ir.Cursor, frame *ir.Frame, offset uint64) *ir.Value {
	return c.Plus(perDepth(c, frame, c.State(), sandbox.FrameSize), uint64(sandbox.FramesOffset+frame.Depth*sandbox.FrameSize)+offset)
}

// mapFrame sets the size of a frame's region, as the machine's EnterFrame and LeaveFrame do.
func mapFrame(c *ir.Cursor, frame *ir.Frame, size uint64) {
	if !frame.Mapped {
		return
	}
	entry := perDepth(c, frame, c.LoadStable(c.State(), uint64(ir.TableWord)), ir.RegionSize)
	for _, field := range []uint64{ir.RegionReadable, ir.RegionWritable} {
		c.Store(64, c.Plus(entry, uint64(sandbox.FrameSlot(frame.Depth))*ir.RegionSize+field), c.Const(size)).Flags = ir.Remaps
	}
}

// locate checks the access v, and returns its host address.
func locate(c *ir.Cursor, v *ir.Value, early *earlyLookUps) *ir.Value {
	if v.Proof == ir.Unknown {
		return early.locate(c, v)
	}
	slot := sandbox.Slot(v.Aux)
	offset := sumOf(v.Args[0])
	offset.constant -= slot.Start()
	host, limit := hostOf(c, v, slot), limitIn(c, v, slot, c.Extent(v))
	switch v.Proof {
	case ir.Confined:
		if checked := offset.emit(c); checked.Op == ir.Const && int64(checked.Aux) >= 0 {
			check(c, v, ir.Guard, slot.Start(), limit, checked, checked).Cond = isa.JumpGt
		} else {
			check(c, v, ir.Guard, slot.Start(), checked, limit, checked).Cond = isa.JumpLt
		}
	case ir.Speculated:
		offset = sum{terms: []*ir.Value{check(c, v, ir.Speculate, uint64(slot), offset.emit(c), limit)}}
	}
	base := sumOf(host)
	address := sum{append(base.terms, offset.terms...), base.constant + offset.constant}.emit(c)
	if isHardened(c.Func) {
		// Even a proof may rest on a branch.
		return clampAddress(c, isa.JumpLt, offset.emit(c), limit, address)
	}
	return address
}

// regionOf returns where the region of a Fits or an Expose is, how many bytes of it may be
// accessed, and the offset in it. If there is no such region, that offset is beyond any.
func regionOf(c *ir.Cursor, v *ir.Value) (host, length, offset *ir.Value) {
	if v.Proof == ir.Unknown {
		return nearestRegion(c, v, v.Args[0], 1)
	}
	slot := sandbox.Slot(v.Aux)
	return hostOf(c, v, slot), limitIn(c, v, slot, 1), offsetFrom(c, v.Args[0], slot.Start())
}

func fits(c *ir.Cursor, v *ir.Value) *ir.Value {
	// The size is small, so the end wraps only if the offset is beyond the length.
	_, length, offset := regionOf(c, v)
	end := c.Emit(ir.Add, 64, offset, v.Args[1])
	return c.Choose(isa.JumpLe, 64, c.Choose(isa.JumpLt, 64, offset, end, end, offset), length, c.Const(1), c.Const(0))
}

func exposed(c *ir.Cursor, v *ir.Value) *ir.Value {
	switch {
	case v.Uses == 0:
		return c.Const(0)
	case v.Flags&ir.Named != 0:
		return frameHost(c, c.Frames[v.Pos.Frame], v.Aux)
	}
	host, _, offset := regionOf(c, v)
	return c.Emit(ir.Add, 64, host, offset)
}

func check(c *ir.Cursor, access *ir.Value, op ir.Op, aux uint64, args ...*ir.Value) *ir.Value {
	v := c.EmitAux(op, access.Width, aux, args...)
	if writes(access) {
		v.Flags = ir.Writes
	}
	if shared := c.Shared[access]; shared != nil {
		c.Shared[v] = shared
	}
	return v
}

// hostOf returns the host address of the known region that the access v is in.
func hostOf(c *ir.Cursor, v *ir.Value, slot sandbox.Slot) *ir.Value {
	if slot < sandbox.FirstFrameSlot {
		return c.Window(ir.HostWord(slot))
	}
	if frame := frameIn(c.Func, v, slot); frame != nil {
		return frameHost(c, frame, 0)
	}
	return c.Const(uint64(sandbox.HostAddress(c.Program.Layout.Static(slot).Data)))
}

// limitFor returns at how many offsets size bytes fit in length bytes.
func limitFor(length, size uint64) uint64 { return uint64(max(int64(length)-int64(size-1), 0)) }

// limitIn is limitFor for a known region.
func limitIn(c *ir.Cursor, v *ir.Value, slot sandbox.Slot, size uint64) *ir.Value {
	if slot >= sandbox.FirstFrameSlot {
		length, _ := regionSize(c.Func, v, slot)
		return c.Const(limitFor(length, size))
	}
	// An input that moves has only its length kept up to date, and has few accesses that are checked.
	if size == 1 || size <= 8 && size&(size-1) == 0 && (slot != sandbox.InputSlot || !c.Program.MovesInput) {
		return c.Window(ir.LimitWord(slot, isa.Width(8*size)))
	}
	length := c.Window(ir.LimitWord(slot, 8))
	return c.Choose(isa.JumpLt, 64, length, c.Const(size), c.Const(0), c.Plus(length, 1-size))
}
