package amd64

import (
	"github.com/bpfvm/bpfvm/internal/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// selectOnesCount matches the Shr that ends the usual way to count bits, which is also
// what clang makes of __builtin_popcount, and of the last part of __builtin_clz:
//
//	pairs   = x - (x>>1 & 0x55…)
//	nibbles = (pairs & 0x33…) + (pairs>>2 & 0x33…)
//	bytes   = (nibbles + nibbles>>4) & 0x0f…
//	count   = bytes * 0x01… >> (width-8)
//
// The earlier steps may be wider than the last, since each mask clears what that shifts in.
func selectOnesCount(v *ir.Value) {
	w := matcher(v.Width)
	bytes := w.with(w.with(v, ir.Shr, uint64(v.Width-8)), ir.Mul, w.repeat(0x01))
	nibbles := w.sumOf(w.with(bytes, ir.And, w.repeat(0x0f)), func(a, b *ir.Value) (x, y *ir.Value) {
		return a, w.with(b, ir.Shr, 4)
	})
	pairs := w.sumOf(nibbles, func(a, b *ir.Value) (x, y *ir.Value) {
		return w.with(a, ir.And, w.repeat(0x33)), w.with(w.with(b, ir.And, w.repeat(0x33)), ir.Shr, 2)
	})
	if w.is(pairs, ir.Sub) && pairs.Args[0] == w.with(w.with(pairs.Args[1], ir.And, w.repeat(0x55)), ir.Shr, 1) {
		v.Become(ir.OnesCount, v.Width, pairs.Args[0])
	}
}

// A matcher takes apart operations of at least its width. Its methods return nil
// where a value does not match, and for nil.
type matcher isa.Width

func (w matcher) is(v *ir.Value, op ir.Op) bool {
	return v != nil && v.Op == op && v.Width >= isa.Width(w)
}

func (w matcher) repeat(b uint64) uint64 { return ir.Mask(isa.Width(w)) / 0xff * b }

// with returns the x of "x op c".
func (w matcher) with(v *ir.Value, op ir.Op, c uint64) *ir.Value {
	if w.is(v, op) && v.Args[1].Is(c) {
		return v.Args[0]
	}
	return nil
}

// sumOf returns the one value that strip finds in both terms of a sum, in either order.
func (w matcher) sumOf(v *ir.Value, strip func(a, b *ir.Value) (x, y *ir.Value)) *ir.Value {
	for i := 0; i < 2 && w.is(v, ir.Add); i++ {
		if x, y := strip(v.Args[i], v.Args[1-i]); x != nil && x == y {
			return x
		}
	}
	return nil
}
