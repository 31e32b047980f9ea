package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file makes tail calls by jumping, as sandbox.Chain describes.

var (
	aChain       sandbox.Chain
	chainRecords = FieldOf(&aChain, &aChain.Records)
	chainPeers   = FieldOf(&aChain, &aChain.Peers)
	chainCurrent = FieldOf(&aChain, &aChain.Current)
	chainEntry   = FieldOf(&aChain, &aChain.Entry)

	aPeer       sandbox.Peer
	peerID      = FieldOf(&aPeer, &aPeer.ID)
	peerState   = FieldOf(&aPeer, &aPeer.State)
	peerMachine = FieldOf(&aPeer, &aPeer.Machine)

	aTarget            sandbox.Target
	targetBody         = FieldOf(&aTarget, &aTarget.Body)
	targetClass        = FieldOf(&aTarget, &aTarget.Class)
	targetFirstDynamic = FieldOf(&aTarget, &aTarget.FirstDynamicSlot)
	targetMaxMeta      = FieldOf(&aTarget, &aTarget.MaxMeta)
)

// PrepareJump reports whether the call is in the program's own function, and so can
// be a Jump. It must come first in the body, because it may return to Go.
func (c *Call) PrepareJump() bool {
	if !c.b.Root || c.b.current.Depth > 0 {
		return false
	}
	c.b.Emit(ir.Poll, 0)
	return true
}

// Jump ends a path by running the sandbox.Target at an address in place of this program.
func (c *Call) Jump(target Value) {
	b, layout := c.b, c.b.program.Layout
	chain := c.get(ir.ChainWord)
	jumps := c.get(ir.TailCallsWord)
	c.Require(jumps.Below(sandbox.MaxJumps))
	c.Require(c.get(ir.TableLenWord).AtMost(c.firstDynamicSlot() + sandbox.FewDynamic))
	c.requireTruthfulContext(target.Get(targetMaxMeta))
	leave := func() {
		chain.Add(jumps.Times(8)).Set(chainRecords, c.Const(layout.ID<<sandbox.JumpShift|uint64(b.Pos.Index)))
		b.Put(ir.TailCallsWord, jumps.Plus(1).ir)
		b.Emit(ir.LeaveFrame, 0)
	}
	class, otherModule := target.Get(targetClass), c.Label(0)
	c.GotoIf(class.IsNot(layout.ID<<sandbox.KindBits|uint64(b.Kind)), otherModule)
	leave()
	c.tailJump(c.value(b.State()), target, c.Const(c.firstDynamicSlot()))

	c.BindCold(otherModule)
	module, peers := class.Right(sandbox.KindBits), chain.Get(chainPeers)
	c.Require(class.Mask(1<<sandbox.KindBits - 1).Is(uint64(b.Kind)))
	c.Require(peers.IsNot(0))
	peer := peers.Add(module.Mask(sandbox.NumPeers - 1).Times(SizeOf[sandbox.Peer]()))
	c.Require(peer.Get(peerID).Eq(module))
	leave()
	isFirst := b.handover == nil
	if isFirst {
		b.handover = c.Label(2)
	}
	if c.Goto(b.handover, target, peer); isFirst {
		params := c.BindCold(b.handover)
		c.handOver(params[0], params[1])
	}
}

// requireTruthfulContext is PacketContext.Describes. Little is left of it where the passes know the context's fields.
func (c *Call) requireTruthfulContext(maxMeta Value) {
	p := c.Context()
	if p == nil {
		return
	}
	field := func(offset uint64) Value {
		return c.value(c.b.Emit(ir.Read, 32, c.b.Const(sandbox.ContextSlot.Start()+offset)))
	}
	data, end := field(p.Data), field(p.DataEnd)
	c.Require(field(p.DataMeta).Is(sandbox.Origin))
	c.Require(data.Minus(sandbox.Origin).Le(maxMeta))
	c.Require(end.Eq(c.value(c.b.inputLength()).Plus(sandbox.Origin)))
	if p.Len != sandbox.NoField {
		c.Require(field(p.Len).Eq(end.Sub(data).Uint32()))
	}
}

// handOver gives the run to a peer. All the jumps of a function share this code.
func (c *Call) handOver(target, peer Value) {
	chain, state := c.get(ir.ChainWord), peer.Get(peerState)
	chain.Set(chainCurrent, peer.Get(peerMachine))
	chain.Set(chainEntry, target)
	set := func(word ir.Word, x Value) { state.Set(wordField(word), x) }
	for _, word := range []ir.Word{ir.TailCallsWord, ir.CPUWord, ir.MetaWord, ir.NativeHostWord, ir.KeptWord} {
		set(word, c.get(word))
	}
	table := state.Get(wordField(ir.TableWord))
	for _, slot := range []sandbox.Slot{sandbox.InputSlot, sandbox.ContextSlot} {
		from, to := c.region(c.Const(uint64(slot))), table.Plus(uint64(slot)*ir.RegionSize)
		host, length := from.Get(regionHost), from.Get(regionReadable)
		to.Set(regionHost, host)
		to.Set(regionReadable, length)
		to.Set(regionWritable, from.Get(regionWritable))
		set(ir.HostWord(slot), host)
		set(ir.LimitWord(slot, 8), length)
		for _, width := range []isa.Width{16, 32, 64} {
			short := uint64(width.Bytes() - 1)
			set(ir.LimitWord(slot, width), c.Choose(length.Below(short), c.Const(0), length.Minus(short)))
		}
	}
	set(ir.SiteWord, c.Const(sandbox.Finished))
	c.b.Put(ir.SiteWord, c.b.Const(sandbox.HandedOver))
	c.tailJump(state, target, target.Get(targetFirstDynamic))
}

// tailJump starts the target on the machine with a State, with nothing lent.
func (c *Call) tailJump(state, target, firstDynamic Value) {
	state.Set(wordField(ir.TableLenWord), firstDynamic)
	state.Set(wordField(ir.MapsLenWord), c.Const(0))
	c.b.End(ir.TailJump, 0, target.Get(targetBody).ir, state.ir)
	c.ended = true
}
