package build

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A Platform is what the compiler is told about the host beyond its Layout.
type Platform interface {
	// Intrinsic returns what is known of a helper, or nil if it may do anything that a helper can.
	// A helper that is known releases no dynamic region that an intrinsic has called Lasting.
	Intrinsic(helper string) Intrinsic
	// Program describes the one at entry.
	Program(entry int) Program
}

// A Program is how a platform starts one.
type Program struct {
	Context  *sandbox.PacketContext // or nil
	WithMeta bool                   // whether to expect metadata before the packet
	// Kind is the same only for programs that may tail-call each other, and that have the same Context.
	Kind uint8
}

// An Intrinsic describes one call of a helper. It may say what memory the helper touches,
// and may give it a native body, which is compiled with the program for any target.
//
// A body deals with the usual cases. It leaves the others to the helper's Go function, by
// failing a Require or by ending without a result, and must have changed nothing by then. So it
// never words a fault, and Go is the reference for all that it does. A body's own loops are not
// metered, and must end soon. Nothing returns to Go between its first and last use of
// host memory, provided that it reads guest memory before and charges the budget after.
type Intrinsic func(*Call)

// A Call is a call of a helper that is being translated.
type Call struct {
	b          *builder
	helper     uint64 // its index
	inGo, done *Label
	ended      bool // whether the block in hand has been
	confined   bool
	buffers    []Buffer
	result     resultKind
	hint       any
	ignored    int // of the last arguments
	fee        uint64
}

// A resultKind is what is known of r0, however a call is answered.
type resultKind struct {
	pointer  bool
	size     uint64 // of the dynamic region that it is, or 0
	readOnly bool
}

// A Buffer is guest memory that a helper is given.
type Buffer struct {
	Address, Size Value
	Written       bool
}

// UnknownSize stands for the size of a Buffer that may go on to the end of its region.
const UnknownSize = sandbox.FrameSize

// Arg returns one of the five arguments. Arg(0) is r1.
func (c *Call) Arg(i int) Value { return c.value(c.b.registers[1+i]) }

// Host returns the address that the run's sandbox.NativeHost gave.
func (c *Call) Host() Value { return c.value(c.b.Invariant(ir.NativeHostWord)) }

// Context returns the running program's, if the compiler knows which program that is.
func (c *Call) Context() *sandbox.PacketContext { return c.b.Context }

// Takes declares that the helper ignores all but its first n arguments.
func (c *Call) Takes(n int) { c.ignored = 5 - n }

// Confine declares that the helper touches no guest memory but buffers, the
// packet, and fields of the context that it leaves truthful.
func (c *Call) Confine(buffers ...Buffer) { c.confined, c.buffers = true, buffers }

// YieldsPointer declares that the result is null, or else a handle, a dynamic region, in one of the module's own regions,
// or one of the host's objects, above all of those and up to sandbox.LastProbed.
func (c *Call) YieldsPointer() { c.result.pointer = true }

// YieldsLasting declares that the result is null, or else a dynamic region of size bytes that lasts as long as the run.
func (c *Call) YieldsLasting(size int, readOnly bool) {
	if c.YieldsPointer(); c.b.knowsHelpers && c.WantsBody() {
		c.result.size, c.result.readOnly = uint64(size), readOnly
	}
}

// maxPerHelper is how much one function may spend on the bodies of one helper. Dozens
// of calls are mostly the iterations of an unrolled loop that retries, which seldom get far.
const maxPerHelper = 1 << 13

// WantsBody reports whether the intrinsic may go on to give one.
func (c *Call) WantsBody() bool {
	// Hardened code would have to clamp each pointer that a body follows.
	layout := c.b.program.Layout
	return !layout.Hardened && layout.Order() == isa.LittleEndian && c.b.plan.Bodies > 0 && c.b.spent[c.helper] < maxPerHelper
}

// Require leaves the call to Go unless t holds.
func (c *Call) Require(t Test) { c.GotoUnless(t, c.inGo) }

// InGo returns the label that leaves the call to Go.
func (c *Call) InGo() *Label { return c.inGo }

// Decline leaves the call to Go.
func (c *Call) Decline() { c.Goto(c.inGo) }

// Return ends a path through the body with a result.
func (c *Call) Return(r0 Value) { c.returnWith(r0, c.Const(0)) }

// returnWith is Return for a result that may be a dynamic region of the memory at host.
func (c *Call) returnWith(r0, host Value) {
	c.Charge(c.fee)
	c.Goto(c.done, r0, host)
}

// ReturnIf is Return for when t holds. Otherwise the body goes on.
func (c *Call) ReturnIf(t Test, r0 Value) { c.If(t, func() { c.Return(r0) }) }

// Fee is Charge for each path that ends with a result from now on.
func (c *Call) Fee(instructions uint64) { c.fee = instructions }

// Charge spends as much of the budget as the Go function would.
func (c *Call) Charge(instructions uint64) {
	for ; instructions > 0; instructions -= min(instructions, maxCount) {
		c.b.EmitAux(ir.Count, 0, min(instructions, maxCount))
	}
}

// ChargeUpTo is Charge for a number that is at most limit.
func (c *Call) ChargeUpTo(instructions Value, limit uint64) {
	if n, ok := instructions.ir.Const(); ok {
		c.Charge(min(n, limit))
	} else {
		c.b.EmitAux(ir.Charge, 0, limit, instructions.ir)
	}
}

// CallBack calls the guest's function at an address with some arguments, and returns its
// result. It may return to Go, and the body cannot Decline afterwards.
func (c *Call) CallBack(address uint64, args ...Value) Value {
	b := c.b
	entry, _ := sandbox.CodeHandle.Index(address)
	before := b.registers
	for r := isa.R1; r <= isa.R5; r++ {
		if b.registers[r] = b.Const(0); int(r) <= len(args) {
			b.registers[r] = args[r-1].ir
		}
	}
	b.callBack(b.program.Functions[entry])
	b.count()
	r0 := b.registers[0]
	b.registers = before
	return c.value(r0)
}

// IsCallback reports whether CallBack takes an address.
func (c *Call) IsCallback(address uint64) bool {
	_, ok := c.b.program.Layout.CallbackAt(address)
	return ok
}

// callHelper translates a call of the helper at an index in the layout.
func (b *builder) callHelper(index uint64) {
	helper, intrinsic := b.program.Layout.Helpers[index], b.intrinsics[index]
	if handle, ok := b.registers[1].Const(); ok && helper.LooksUp {
		switch in := b.program.Layout.Searchable(handle); {
		case in == nil:
		case in.Find == nil:
			b.returnFromHelper(b.arrayValue(&in.Array))
			return
		case intrinsic == nil:
			intrinsic = lookUpIntrinsic(in)
		}
	}
	if intrinsic == nil {
		b.callHost(ir.ServeHelper.With(index), helper.TailCalls)
	} else {
		b.expand(intrinsic, helper, index)
	}
}

// expand translates an intrinsic's body, and a call of Go for what that leaves.
func (b *builder) expand(intrinsic Intrinsic, helper *sandbox.Helper, index uint64) {
	b.count() // now, because a check of the budget may return to Go
	c := &Call{b: b, helper: index}
	c.inGo, c.done = c.Label(0), c.Label(2)
	start, values, frames := b.Block, b.NumValues(), len(b.Frames)
	if intrinsic(c); b.Block == start && !c.ended {
		r0 := c.callGo(helper)
		c.finish(helper, r0, c.hostOfResult(r0))
		return
	}
	if c.Decline(); len(b.Frames) == frames { // what is inlined has been paid for
		b.plan.Bodies -= Weight(b.NumValues() - values)
		b.spent[index] += Weight(b.NumValues() - values)
	}
	if c.inGo.block != nil {
		c.BindCold(c.inGo)
		r0 := c.callGo(helper)
		c.Goto(c.done, r0, c.hostOfResult(r0))
	}
	results := c.Bind(c.done)
	c.finish(helper, results[0], results[1])
}

func (c *Call) callGo(helper *sandbox.Helper) Value {
	b, service := c.b, ir.ServeHelper
	if c.confined {
		service = ir.ServeConfined
	}
	for _, buffer := range c.buffers {
		c.Expose(buffer.Address, buffer.Size)
	}
	r0 := c.value(b.passAndCall(service.With(c.helper), 5-c.ignored))
	if !c.confined {
		b.inputMoved() // by a callback
	}
	for _, buffer := range c.buffers {
		if buffer.Written {
			c.Wrote(buffer.Address, buffer.Size)
		}
	}
	if helper.TailCalls {
		b.returnIfTailCalled(r0.ir)
	}
	return r0
}

// hostOfResult returns where the result that Go has given is, if anything will ask.
func (c *Call) hostOfResult(r0 Value) Value {
	if c.result.size == 0 {
		return c.Const(0)
	}
	return c.Choose(r0.Is(0), r0, c.region(r0.Right(sandbox.SlotShift)).Get(regionHost))
}

func (c *Call) finish(helper *sandbox.Helper, r0, host Value) {
	b := c.b
	if helper.MovesInput {
		b.inputMoved()
	}
	if c.result.pointer {
		r0.ir = b.EmitAux(ir.Dynamic, 64, c.result.size, r0.ir, host.ir)
		if !c.result.readOnly {
			r0.ir.Flags = ir.Writes
		}
	}
	if c.hint != nil && b.hints != nil {
		b.hints[r0.ir] = c.hint
	}
	b.returnFromHelper(r0.ir)
}

// findIntrinsics returns that of each helper, and whether every one has one.
func findIntrinsics(layout *sandbox.Layout, platform Platform) (intrinsics []Intrinsic, all bool) {
	intrinsics = make([]Intrinsic, len(layout.Helpers))
	for i, helper := range layout.Helpers {
		if platform != nil {
			intrinsics[i] = platform.Intrinsic(helper.Name)
		}
	}
	return intrinsics, !slices.ContainsFunc(intrinsics, func(i Intrinsic) bool { return i == nil })
}
