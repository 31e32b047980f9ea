package kernel

import (
	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

var (
	packetFrame  = runField(&aRun.packet.frame)
	packetBuffer = runField(&aRun.packet.buffer)
	packetLow    = runField(&aRun.packet.low)
	packetLead   = runField(&aRun.packet.lead)
	packetStart  = runField(&aRun.packet.start)
	packetEnd    = runField(&aRun.packet.end)

	movesHead, movesTail = runField(&aRun.moves.head), runField(&aRun.moves.tail)
)

func (b *body) packetLen() build.Value { return b.get(packetEnd).Sub(b.get(packetStart)) }

// span requires that the packet has size bytes at the offset in the second argument, and returns where they are.
func (b *body) span(size build.Value) build.Value {
	offset := b.Arg(1).Uint32()
	b.Require(offset.AtMost(maxOffset))
	at := b.get(packetStart).Add(offset)
	b.Require(at.Add(size).Le(b.get(packetEnd)))
	return b.get(packetFrame).Add(at)
}

func (b *body) loadBytes() {
	to, size := b.Arg(2), b.size(3)
	b.Require(size.Minus(1).Below(build.MaxCopy))
	b.Reach(to, size, sandbox.Write)
	if n, ok := size.Constant(); ok && n <= build.MaxInRegisters {
		b.CopyIn(to, b.span(size), int(n))
	} else {
		b.Require(to.Below(sandbox.ContextSlot.Start()).Not()) // or the two might overlap
		b.Copy(b.Expose(to, size), b.span(size), size)
		b.Wrote(to, size)
	}
	b.charge(size)
	b.succeed()
}

func (b *body) storeBytes() {
	from := b.Source(b.Arg(2), b.size(3))
	from.CopyTo(b.span(from.Size))
	b.charge(from.Size)
	b.succeed()
}

func (b *body) skbStoreBytes() {
	b.Require(b.Arg(4).AtMost(storeRecomputeChecksum))
	b.storeBytes()
}

func (b *body) skbPullData() {
	b.Require(b.Arg(1).Uint32().Le(b.packetLen()))
	b.succeed()
}

// relocate is the part of packet.reserve that moves a packet out of the caller's memory. It gives it slack at each end.
func (b *body) relocate() {
	frame, buffer, room, low := b.get(packetFrame), b.get(packetBuffer), b.get(packetBuffer.Cap()), b.get(packetLow)
	size := b.get(packetEnd).Sub(low)
	b.Require(room.Le(frame.Sub(buffer))) // the caller may have passed a result back
	b.Require(size.AtMost(build.MaxCopy))
	b.Require(size.Plus(2 * slack).Le(room))
	b.Copy(buffer.Plus(slack), frame.Add(low), size)
	b.set(packetFrame, buffer)
	b.set(packetFrame.Len(), room)
	b.set(packetFrame.Cap(), room)
	b.set(packetBuffer.Len(), room)
	for _, f := range []build.Field{packetLow, packetLead, packetStart, packetEnd} {
		b.Host().Increase(f, b.Const(slack).Sub(low))
	}
}

// moveLead moves where the input starts, which is no further back than an XDP packet's headroom, and returns the new place.
func (b *body) moveLead(delta build.Value) build.Value {
	b.If(b.get(packetLead).Add(delta).LtSigned(b.Const(0)), b.relocate)
	lead, low := b.get(packetLead).Add(delta), b.get(packetLow)
	b.If(lead.Lt(low), func() {
		frame := b.get(packetFrame)
		b.set(packetLow, lead)
		// Clearing the usual amount, which is often a constant, is quicker.
		done := b.Label(0)
		if n, ok := delta.Constant(); ok && -n <= build.MaxInRegisters {
			b.If(low.Sub(lead).Is(-n), func() {
				b.Clear(frame.Add(lead), b.Const(-n))
				b.Goto(done)
			})
		}
		b.Clear(frame.Add(lead), low.Sub(lead))
		b.Enter(done)
	})
	b.set(packetLead, lead)
	return lead
}

// requireHeadroom is for a move of the head, or of the metadata of some size.
func (b *body) requireHeadroom(delta, meta build.Value) {
	b.Require(meta.LeSigned(b.get(movesHead).Plus(xdpHeadroom).Add(delta)))
}

// movedXDP is Run.moved, for an input from lead to end that starts with so much metadata.
func (b *body) movedXDP(lead, end, meta build.Value) {
	context, length := b.HostOfContext(), end.Sub(lead)
	context.Set(build.At(abi.XDPData, 4), meta.Plus(bpfvm.InputAddress))
	context.Set(build.At(abi.XDPDataEnd, 4), length.Plus(bpfvm.InputAddress))
	context.Set(build.At(abi.XDPDataMeta, 4), b.Const(bpfvm.InputAddress))
	b.set(runDirty, b.Const(1))
	b.MoveInput(b.get(packetFrame).Add(lead), length)
}

func (b *body) xdpAdjustHead() {
	delta, none := b.Specialize(b.Arg(1)).Int32(), b.Const(0)
	b.Require(b.get(packetLead).Eq(b.get(packetStart)))
	b.Require(delta.Plus(ethernetSize).LeSigned(b.packetLen()))
	b.requireHeadroom(delta, none)
	start := b.moveLead(delta)
	b.set(packetStart, start)
	b.Host().Increase(movesHead, delta)
	b.movedXDP(start, b.get(packetEnd), none)
	b.succeed()
}

func (b *body) xdpAdjustMeta() {
	delta, meta := b.Specialize(b.Arg(1)).Int32(), b.get(packetStart).Sub(b.get(packetLead))
	b.Require(b.packetLen().IsNot(0)) // or the input might start past the frame, where no pointer may lead
	b.Require(delta.Mask(3).Is(0))
	b.Require(meta.Sub(delta).AtMost(xdpMaxMeta))
	b.requireHeadroom(delta, meta)
	lead := b.moveLead(delta)
	b.movedXDP(lead, b.get(packetEnd), meta.Sub(delta))
	b.succeed()
}

func (b *body) xdpAdjustTail() {
	delta, length, none := b.Specialize(b.Arg(1)).Int32(), b.packetLen(), b.Const(0)
	b.Require(b.Const(ethernetSize).LeSigned(length.Add(delta)))
	b.If(none.LtSigned(delta), func() {
		b.Require(delta.AtMost(slack))
		b.Require(length.Add(b.get(movesHead)).Add(delta).AtMost(xdpMaxEnd))
		b.If(b.get(packetFrame.Len()).Lt(b.get(packetEnd).Add(delta)), b.relocate)
		b.Clear(b.get(packetFrame).Add(b.get(packetEnd)), delta)
	})
	lead, end := b.get(packetLead), b.get(packetEnd).Add(delta)
	b.set(packetEnd, end)
	b.Host().Increase(movesTail, delta)
	b.movedXDP(lead, end, b.get(packetStart).Sub(lead))
	b.charge(b.Choose(none.LtSigned(delta), delta, none))
	b.succeed()
}
