package build

import (
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the control flow of native bodies.

// A Label is a place in a body. Whatever goes there brings values for its parameters.
type Label struct {
	block  *ir.Block // nil until it is first used
	params int
}

// Label returns a label that has yet to be bound.
func (*Call) Label(params int) *Label { return &Label{params: params} }

func (c *Call) blockOf(l *Label) *ir.Block {
	if l.block == nil {
		l.block = c.b.NewBlock()
		for range l.params {
			c.b.NewPhi(l.block)
		}
	}
	return l.block
}

// Bind goes on at l, and returns its parameters. The path in hand must have ended.
func (c *Call) Bind(l *Label) []Value {
	c.b.Block, c.ended = c.blockOf(l), false
	c.b.looping[l.block] = true // as far as anything knows yet
	params := make([]Value, l.params)
	for i := range params {
		params[i] = c.value(l.block.Phis[i])
	}
	return params
}

// BindCold is Bind for a place that is seldom reached.
func (c *Call) BindCold(l *Label) []Value {
	c.blockOf(l).Cold = true
	return c.Bind(l)
}

// Seldom says that the path in hand is seldom taken, from its last test on.
func (c *Call) Seldom() { c.b.Block.Cold = true }

// Enter ends the path in hand at l, and goes on there.
func (c *Call) Enter(l *Label, args ...Value) []Value {
	c.Goto(l, args...)
	return c.Bind(l)
}

func (c *Call) connect(l *Label, args []Value) {
	c.b.Connect(c.b.Block, c.blockOf(l))
	for i, arg := range args {
		l.block.Phis[i].Args = append(l.block.Phis[i].Args, arg.ir)
	}
}

// Goto ends the path in hand, if it has not ended yet.
func (c *Call) Goto(l *Label, args ...Value) {
	if !c.ended {
		c.b.End(ir.Jump, 0)
		c.connect(l, args)
		c.ended = true
	}
}

// GotoIf goes to l if t holds, and otherwise on.
func (c *Call) GotoIf(t Test, l *Label, args ...Value) {
	if t.isNever() {
		return
	}
	b, rest := c.b, c.Label(0)
	b.End(ir.Branch, 64, t.a.ir, t.b.ir).Cond = t.cond
	c.connect(l, args)
	c.connect(rest, nil)
	rest.block.Cold = b.Block.Cold
	c.Bind(rest)
}

// GotoUnless is GotoIf for when t does not hold.
func (c *Call) GotoUnless(t Test, l *Label, args ...Value) { c.GotoIf(t.Not(), l, args...) }

// If runs what then adds only if t holds. That may end its path.
func (c *Call) If(t Test, then func()) {
	if t.isNever() {
		return
	}
	after := c.Label(0)
	c.GotoUnless(t, after)
	then()
	c.Enter(after)
}

// Count runs what body adds for each number below n, and then goes to after.
func (c *Call) Count(n Value, after *Label, body func(i Value)) {
	c.Step(c.Const(0), n, 1, after, body)
}

// Step is Count from start, in steps of any size.
func (c *Call) Step(start, end Value, step uint64, after *Label, body func(i Value)) {
	c.GotoUnless(start.Lt(end), after)
	again := c.Label(1)
	i := c.Enter(again, start)[0]
	body(i)
	next := i.Plus(step)
	c.GotoIf(next.Lt(end), again, next)
	c.Goto(after)
}

// A Test is a comparison of two values, in all 64 bits.
type Test struct {
	cond isa.Op
	a, b Value
}

// Not returns the opposite of t.
func (t Test) Not() Test { return Test{ir.Negate(t.cond), t.a, t.b} }

// isNever reports whether t plainly cannot hold. The passes would see that too, but only after the code had been built.
func (t Test) isNever() bool {
	a, aKnown := t.a.ir.Const()
	b, bKnown := t.b.ir.Const()
	return aKnown && bKnown && !ir.Holds(t.cond, 64, a, b)
}

// Eq tests x == y.
func (x Value) Eq(y Value) Test { return Test{isa.JumpEq, x, y} }

// Lt tests x < y.
func (x Value) Lt(y Value) Test { return Test{isa.JumpLt, x, y} }

// Le tests x ≤ y.
func (x Value) Le(y Value) Test { return Test{isa.JumpLe, x, y} }

// LtSigned is Lt for signed numbers.
func (x Value) LtSigned(y Value) Test { return Test{isa.JumpSLt, x, y} }

// LeSigned is Le for signed numbers.
func (x Value) LeSigned(y Value) Test { return Test{isa.JumpSLe, x, y} }

// Is tests x == n.
func (x Value) Is(n uint64) Test { return x.Eq(x.c.Const(n)) }

// IsNot tests x != n.
func (x Value) IsNot(n uint64) Test { return x.Is(n).Not() }

// Below tests x < n.
func (x Value) Below(n uint64) Test { return x.Lt(x.c.Const(n)) }

// AtMost tests x ≤ n.
func (x Value) AtMost(n uint64) Test { return x.Le(x.c.Const(n)) }

// Choose returns x if t holds, and otherwise y, without a branch.
func (c *Call) Choose(t Test, x, y Value) Value {
	switch {
	case t.isNever():
		return y
	case t.Not().isNever():
		return x
	}
	return c.value(c.b.Choose(t.cond, 64, t.a.ir, t.b.ir, x.ir, y.ir))
}
