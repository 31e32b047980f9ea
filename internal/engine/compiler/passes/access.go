package passes

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of prove that deals with memory.

// maxWantedInput is the longest input worth compiling a second version for. An
// index that can go further is probably read from the data, and stays far below its bound.
const maxWantedInput = 1 << 14

// maxIndex is a distance that cannot take a pointer from its region to another.
const maxIndex = 1 << (sandbox.SlotShift - 3)

func writes(v *ir.Value) bool { return v.Op == ir.Write || v.Flags&ir.Writes != 0 }

// writesGuest reports whether v stands for a write through a guest address.
func writesGuest(v *ir.Value) bool {
	return v.Op == ir.Write || (v.Op == ir.Locate || v.Op == ir.Expose) && v.Flags == ir.Writes
}

// sizeOf returns how many bytes the access v is of, if that is a small constant.
func sizeOf(v *ir.Value) (uint64, bool) {
	if v.Op != ir.Fits && v.Op != ir.Expose {
		return uint64(v.Width.Bytes()), true
	}
	s := sumOf(v.Args[1])
	return s.constant, len(s.terms) == 0 && s.constant <= sandbox.MaxRegionSize
}

// regionSize returns the size of the region in a slot, which is 0 if it varies. It
// reports false unless the compiler knows that region and the access v is allowed in it.
func regionSize(f *ir.Func, v *ir.Value, slot sandbox.Slot) (uint64, bool) {
	layout := f.Program.Layout
	switch static := layout.Static(slot); {
	case slot == sandbox.InputSlot:
		return 0, !writes(v) || !layout.ReadOnlyInput
	case slot == sandbox.ContextSlot:
		return 0, true
	case static != nil:
		return uint64(len(static.Data)), !writes(v) || !static.ReadOnly
	}
	return sandbox.FrameSize, frameIn(f, v, slot) != nil
}

// frameIn returns the exposed frame that is in a slot when v runs, if that is known.
func frameIn(f *ir.Func, v *ir.Value, slot sandbox.Slot) *ir.Frame {
	if !f.Root {
		return nil
	}
	return liveFrame(f, v, slot)
}

// liveFrame is frameIn for a slot that is counted from the function's own frame.
func liveFrame(f *ir.Func, v *ir.Value, slot sandbox.Slot) *ir.Frame {
	if slot.IsFrame() {
		if frame := f.Frames[v.Pos.Frame].At(int(slot - sandbox.FirstFrameSlot)); frame != nil && frame.Function.Frame.Exposed {
			return frame
		}
	}
	return nil
}

func (p *prover) access(v *ir.Value) {
	if v.Proof == ir.Proved {
		return // by a test that the builder made
	}
	address, size := new(fact), uint64(v.Width.Bytes())
	p.fresh(address, v.Args[0], 0)
	slot, proof := p.judge(v, address, size)
	if proof != ir.Proved {
		p.fresh(address, v.Args[0], learnDepth)
		slot, proof = p.judge(v, address, size)
	}
	if proof == ir.Confined {
		p.passCheck(v, slot)
	}
	if !p.final || proof == ir.Unknown && p.findDynamic(v, size) {
		return
	}
	v.Aux, v.Proof = uint64(slot), proof
	p.reach(v, address, size)
	end := address.UMax() - slot.Start()
	if static := p.f.Program.Layout.Static(slot); proof == ir.Proved && v.Op == ir.Read && static != nil && static.Constant {
		if _, ok := address.Const(); ok {
			v.Replace(p.f.Const(sandbox.Decode(static.Data[end:end+size], isa.LittleEndian)))
		}
	}
	if proof == ir.Confined && slot == sandbox.InputSlot && v.Block.Loop != nil && address.UMin() >= slot.Start() && end < maxWantedInput {
		p.f.WantedInput = max(p.f.WantedInput, end+size)
	}
}

// markIndex notes that the Add v, which could lead anywhere, adds a bounded index to something.
func (p *prover) markIndex(v *ir.Value) {
	for i, arg := range v.Args {
		if index := p.of(arg); arg.Op != ir.Const && -maxIndex < index.SMin() && index.SMax() < maxIndex {
			v.SetArgs(v.Args[1-i], arg)
			v.Flags |= ir.Small
			return
		}
	}
}

// judge decides what can be said of the access v, given the fact about its address and the most that its size can be.
func (p *prover) judge(v *ir.Value, address *fact, size uint64) (sandbox.Slot, ir.Proof) {
	slot := sandbox.NearestSlot(uint64(address.SMin()))
	length, known := regionSize(p.f, v, slot)
	if !known || slot != sandbox.NearestSlot(uint64(address.SMax())) {
		return 0, ir.Unknown
	}
	start := slot.Start()
	if slot == sandbox.ContextSlot {
		length = p.of(p.contextLength).UMin()
	}
	fits := length >= size && address.UMax() <= start+length-size
	if slot == sandbox.InputSlot {
		fits = address.over <= int64(start)-int64(size)
	}
	if fits && address.SMin() >= int64(start) {
		return slot, ir.Proved
	}
	return slot, ir.Confined
}

// passCheck learns that a confined access did not fault.
func (p *prover) passCheck(v *ir.Value, slot sandbox.Slot) {
	start, size := slot.Start(), uint64(v.Width.Bytes())
	length, _ := regionSize(p.f, v, slot)
	var variable *ir.Value
	over := int64(unbounded)
	switch slot {
	case sandbox.ContextSlot:
		length, variable = sandbox.MaxRegionSize, p.contextLength
	case sandbox.InputSlot:
		length, variable, over = sandbox.MaxRegionSize, p.length, int64(start-size)
	}
	if length < size {
		return
	}
	p.learn(v.Args[0], p.within(bounds.Unsigned(start, start+length-size), over), learnDepth)
	if least := p.of(v.Args[0]).UMin(); variable != nil && least >= start {
		p.learn(variable, new(only(bounds.Unsigned(least-start+size, sandbox.MaxRegionSize))), 0)
	}
}

// reach records which stack bytes an access may touch, and whether it may clobber the context.
func (p *prover) reach(v *ir.Value, address *fact, size uint64) {
	// A field of a null pointer is in no region either.
	least := address.leastButZero()
	if base, displacement := splitAddress(v.Args[0]); v.Proof == ir.Unknown {
		if floor := p.of(base).leastButZero(); floor > maxDisplacement && floor < 1<<63 {
			least = max(least, floor+displacement)
		}
	}
	if writesGuest(v) && size > 0 {
		p.noteClobberer(v, least, max(address.UMax(), address.UMax()+size-1))
	}
	if slot := sandbox.Slot(v.Aux); v.Proof == ir.Unknown {
		if address.UMax() >= sandbox.FirstFrameSlot.Start()-1<<(sandbox.SlotShift-1) {
			p.expose(v, least)
		}
	} else if frame := frameIn(p.f, v, slot); frame != nil {
		clamp := func(address int64) int { return int(min(max(address-int64(slot.Start()), 0), sandbox.FrameSize)) }
		frame.Reached.Add(ir.Span(clamp(address.SMin()), clamp(address.SMax()+int64(size))))
	}
}

// buffer is access for a Fits or an Expose, which never fault.
func (p *prover) buffer(v *ir.Value) {
	if v.Flags&ir.Named != 0 {
		return
	}
	var address, size fact
	p.fresh(&address, v.Args[0], learnDepth)
	p.fresh(&size, v.Args[1], learnDepth)
	most := min(size.UMax(), sandbox.MaxRegionSize)
	slot, proof := p.judge(v, &address, most)
	switch v.Aux, v.Proof = uint64(slot), proof; {
	case proof == ir.Unknown && p.findDynamic(v, most):
	case v.Op == ir.Expose:
		p.reach(v, &address, most)
	case proof == ir.Proved:
		v.Replace(p.f.Const(1))
	}
}

// reachesFrames reports whether v is a call that may touch any exposed frame. A confined
// helper touches at most what has been exposed, an atomic what its Locate does, and a probe nothing.
func reachesFrames(f *ir.Func, v *ir.Value) bool {
	service, _ := ir.SplitService(v.Aux)
	located := service == ir.ServeAtomic && f.Program.Layout.Order() == isa.LittleEndian
	return v.Op == ir.Call || v.Op == ir.CallOut && service != ir.ServeConfined && service != ir.ServeProbe && !located
}

// expose records that v may touch any frame that a pointer can lead to, from some address up.
func (p *prover) expose(v *ir.Value, from uint64) {
	for frame := p.f.Frames[v.Pos.Frame]; frame != nil && from < sandbox.FirstStaticSlot.Start()-1<<(sandbox.SlotShift-1); frame = frame.Caller {
		if start := sandbox.FrameSlot(frame.Depth).Start(); frame.Function.Frame.Exposed {
			first := 0
			if p.f.Root && from > start {
				first = int(min(from-start, sandbox.FrameSize))
			}
			frame.Reached.Add(ir.Span(first, sandbox.FrameSize))
			frame.Mapped = true
		}
	}
}
