package passes

import (
	"github.com/bpfvm/bpfvm/internal/bounds"
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of prove that deals with memory.

// maxWantedInput is the longest input worth compiling a second version for. An
// index that can go further is probably read from the data, and stays far below its bound.
const maxWantedInput = 1 << 14

func writes(v *ir.Value) bool { return v.Op == ir.Write || v.Flags&ir.Writes != 0 }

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
	address := new(fact)
	p.fresh(address, v.Args[0], 0)
	slot, proof := p.judge(v, address)
	if proof != ir.Proved {
		p.fresh(address, v.Args[0], learnDepth)
		slot, proof = p.judge(v, address)
	}
	if proof == ir.Confined {
		p.passCheck(v, slot)
	}
	if !p.final {
		return
	}
	v.Aux, v.Proof = uint64(slot), proof
	p.reach(v, address, slot, proof, int64(v.Width.Bytes()))
	size, end := uint64(v.Width.Bytes()), address.UMax()-slot.Start()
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
	const bound = 1 << (sandbox.SlotShift - 3)
	for i, arg := range v.Args {
		if index := p.of(arg); arg.Op != ir.Const && -bound < index.SMin() && index.SMax() < bound {
			v.SetArgs(v.Args[1-i], arg)
			v.Flags |= ir.Small
			return
		}
	}
}

// judge decides what can be said of the access v, given the fact about its address.
func (p *prover) judge(v *ir.Value, address *fact) (sandbox.Slot, ir.Proof) {
	slot := sandbox.NearestSlot(uint64(address.SMin()))
	length, known := regionSize(p.f, v, slot)
	if !known || slot != sandbox.NearestSlot(uint64(address.SMax())) {
		return 0, ir.Unknown
	}
	start, size := slot.Start(), uint64(v.Width.Bytes())
	if slot == sandbox.ContextSlot {
		length = p.of(p.contextLength).UMin()
	}
	fits := length >= size && address.UMax() <= start+length-size
	if slot == sandbox.InputSlot && !p.f.Program.MovesInput {
		fits = address.over <= int64(start-size)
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
	switch {
	case slot == sandbox.ContextSlot:
		length, variable = sandbox.MaxRegionSize, p.contextLength
	case slot == sandbox.InputSlot && p.f.Program.MovesInput:
		length = sandbox.MaxRegionSize
	case slot == sandbox.InputSlot:
		length, variable, over = sandbox.MaxRegionSize, p.length, int64(start-size)
	}
	if length < size {
		return
	}
	p.learn(v.Args[0], &fact{bounds.Unsigned(start, start+length-size), over}, learnDepth)
	if least := p.of(v.Args[0]).UMin(); variable != nil && least >= start {
		p.learn(variable, new(only(bounds.Unsigned(least-start+size, sandbox.MaxRegionSize))), 0)
	}
}

// reach records which stack bytes an access may touch.
func (p *prover) reach(v *ir.Value, address *fact, slot sandbox.Slot, proof ir.Proof, size int64) {
	if proof == ir.Unknown {
		if address.UMax() >= sandbox.FirstFrameSlot.Start()-1<<(sandbox.SlotShift-1) &&
			address.UMin() < sandbox.FirstStaticSlot.Start()-1<<(sandbox.SlotShift-1) {
			p.expose(v)
		}
	} else if frame := frameIn(p.f, v, slot); frame != nil {
		clamp := func(address int64) int { return int(min(max(address-int64(slot.Start()), 0), sandbox.FrameSize)) }
		frame.Reached.Add(ir.Span(clamp(address.SMin()), clamp(address.SMax()+size)))
		// Go looks the frame up to word a fault, to do a misaligned atomic, or to read a key.
		frame.Mapped = frame.Mapped || proof != ir.Proved || v.Op == ir.Locate || v.Op == ir.Expose
	}
}

// key records the bytes that an Expose lets Go read.
func (p *prover) key(v *ir.Value) {
	address := new(fact)
	p.fresh(address, v.Args[0], learnDepth)
	slot, proof := p.judge(v, address)
	p.reach(v, address, slot, proof, int64(v.Aux))
}

// reachesFrames reports whether v is a call that may touch any exposed frame. A
// look-up touches at most what its Expose says, and an atomic what its Locate does.
func reachesFrames(f *ir.Func, v *ir.Value) bool {
	service, _ := ir.SplitService(v.Aux)
	located := service == ir.ServeAtomic && f.Program.Layout.Order() == isa.LittleEndian
	return v.Op == ir.Call || v.Op == ir.CallOut && service != ir.ServeFind && service != ir.ServeFindKey && !located
}

// expose records that v may touch any frame that a pointer can lead to.
func (p *prover) expose(v *ir.Value) {
	for frame := p.f.Frames[v.Pos.Frame]; frame != nil; frame = frame.Caller {
		if frame.Function.Frame.Exposed {
			frame.Reached, frame.Mapped = ir.WholeFrame, true
		}
	}
}
