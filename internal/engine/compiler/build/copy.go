package build

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// MaxCopy is the most bytes that a body should copy or clear. Go does more than that faster.
const MaxCopy = 2048

// chunk is how many bytes go through vector registers at a time.
const chunk = 32

// Copy copies n bytes of host memory, which are apart or else the same.
func (c *Call) Copy(to, from, n Value) {
	c.cover(n, func(at Value, f Field) { to.Add(at).Set(f, from.Add(at).Get(f)) }, func(at Value) {
		c.b.EmitAux(ir.Move, 0, chunk, to.Add(at).ir, from.Add(at).ir)
	})
}

// Clear zeroes n bytes of host memory.
func (c *Call) Clear(to, n Value) {
	c.cover(n, func(at Value, f Field) { to.Add(at).Set(f, c.Const(0)) }, func(at Value) {
		c.b.EmitAux(ir.Clear, 0, chunk, to.Add(at).ir)
	})
}

// cover visits fields or chunks that together make up n bytes, some of them perhaps twice.
func (c *Call) cover(n Value, field func(at Value, f Field), whole func(at Value)) {
	if size, ok := n.ir.Const(); ok && size <= MaxInRegisters {
		for _, f := range split(0, int(size)) {
			field(c.Const(0), f)
		}
		return
	}
	done := c.Label(0)
	inSteps := func(size uint64, visit func(at Value)) {
		c.If(n.Below(size).Not(), func() {
			last := c.Label(0)
			c.Step(c.Const(0), n.Minus(size), size, last, visit)
			c.Bind(last)
			visit(n.Minus(size))
			c.Goto(done)
		})
	}
	inSteps(chunk, whole)
	inSteps(4, func(at Value) { field(at, At(0, 4)) })
	c.Count(n, done, func(at Value) { field(at, At(0, 1)) })
	c.Bind(done)
}

// split divides size bytes into the fewest fields that are aligned if the first byte is at start.
func split(start uint64, size int) (fields []Field) {
	for done := 0; done < size; {
		n := 1 << min(bits.TrailingZeros64((start+uint64(done))|8), bits.Len(uint(size-done))-1)
		fields, done = append(fields, At(done, n)), done+n
	}
	return fields
}
