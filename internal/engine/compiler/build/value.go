package build

import (
	"reflect"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the arithmetic of native bodies, and their access to host memory.

// A Value is a word that a body has computed. Its methods add code to the body.
type Value struct {
	c  *Call
	ir *ir.Value
}

func (c *Call) value(v *ir.Value) Value { return Value{c, v} }

// Const returns a constant.
func (c *Call) Const(n uint64) Value { return c.value(c.b.Const(n)) }

// Int is Const for a signed number.
func (c *Call) Int(n int) Value { return c.Const(uint64(n)) }

// Pointer returns the address of something that the module's layout keeps alive.
func (c *Call) Pointer(p sandbox.Pointer) Value { return c.Const(sandbox.Address(p)) }

// binary adds an operation, unless its result is a constant.
func (x Value) binary(op ir.Op, y Value) Value {
	a, b := x.ir.Aux, y.ir.Aux
	switch {
	case x.ir.Op != ir.Const || y.ir.Op != ir.Const:
		return x.c.value(x.c.b.Emit(op, 64, x.ir, y.ir))
	case op == ir.MulFold:
		return x.c.Const(ir.FoldProduct(a, b))
	}
	result := bounds.ALU(op.BPF(), 64, bounds.Const(a), bounds.Const(b))
	return x.c.Const(result.UMin())
}

// Add returns x + y.
func (x Value) Add(y Value) Value { return x.binary(ir.Add, y) }

// Sub returns x - y.
func (x Value) Sub(y Value) Value { return x.binary(ir.Sub, y) }

// Mul returns x * y.
func (x Value) Mul(y Value) Value { return x.binary(ir.Mul, y) }

// And returns x & y.
func (x Value) And(y Value) Value { return x.binary(ir.And, y) }

// Or returns x | y.
func (x Value) Or(y Value) Value { return x.binary(ir.Or, y) }

// Xor returns x ^ y.
func (x Value) Xor(y Value) Value { return x.binary(ir.Xor, y) }

// Shl returns x << (y % 64).
func (x Value) Shl(y Value) Value { return x.binary(ir.Shl, y) }

// Fold returns the two halves of the full product of x and y, xored.
func (x Value) Fold(y Value) Value { return x.binary(ir.MulFold, y) }

// Plus returns x + n.
func (x Value) Plus(n uint64) Value { return x.c.value(x.c.b.Plus(x.ir, n)) }

// Minus returns x - n.
func (x Value) Minus(n uint64) Value { return x.Plus(-n) }

// Times returns x * n.
func (x Value) Times(n uint64) Value { return x.Mul(x.c.Const(n)) }

// Mask returns x & n.
func (x Value) Mask(n uint64) Value { return x.And(x.c.Const(n)) }

// Left returns x << n.
func (x Value) Left(n uint64) Value { return x.Shl(x.c.Const(n)) }

// Right returns x >> n.
func (x Value) Right(n uint64) Value { return x.binary(ir.Shr, x.c.Const(n)) }

// Uint32 returns the low half of x.
func (x Value) Uint32() Value { return x.Mask(ir.Mask(32)) }

// Int32 returns the low half of x as a signed number.
func (x Value) Int32() Value {
	if n, ok := x.ir.Const(); ok {
		return x.c.Const(uint64(int32(n)))
	}
	return x.c.value(x.c.b.EmitAux(ir.SignExtend, 64, 32, x.ir))
}

// Swapped returns x with its bytes reversed.
func (x Value) Swapped() Value { return x.c.value(x.c.b.Emit(ir.Swap, 64, x.ir)) }

// A Field is a place in a structure of the host's.
type Field struct {
	offset uint64
	width  isa.Width
}

// FieldOf returns the place that field has in structure. Of a field that has several words, it is the first.
func FieldOf[S, F any](structure *S, field *F) Field {
	offset := reflect.ValueOf(field).Pointer() - reflect.ValueOf(structure).Pointer()
	return Field{uint64(offset), isa.Width(8 * min(SizeOf[F](), 8))}
}

// At returns the field of so many bytes at an offset.
func At(offset, size int) Field { return Field{uint64(offset), isa.Width(8 * size)} }

// SizeOf returns the size of a type.
func SizeOf[T any]() uint64 { return uint64(reflect.TypeFor[T]().Size()) }

// Word returns the ith word from f on.
func (f Field) Word(i int) Field { return Field{f.offset + 8*uint64(i), 64} }

// Len returns the length of the slice or the string in f.
func (f Field) Len() Field { return f.Word(1) }

// Cap returns the capacity of the slice in f.
func (f Field) Cap() Field { return f.Word(2) }

// AddressOf returns the address of a field of the structure at x.
func (x Value) AddressOf(f Field) Value { return x.Plus(f.offset) }

// Container is the inverse of AddressOf.
func (x Value) Container(f Field) Value { return x.Minus(f.offset) }

// Get loads a field of the structure at x.
func (x Value) Get(f Field) Value { return x.c.value(x.c.b.Load(f.width, x.AddressOf(f).ir)) }

// Set stores one. See sandbox.Pointer for when that may be a pointer.
func (x Value) Set(f Field, to Value) { x.c.b.Store(f.width, x.AddressOf(f).ir, to.ir) }

// Increase adds to a field that no other run is changing.
func (x Value) Increase(f Field, by Value) { x.Set(f, x.Get(f).Add(by)) }

func (x Value) atomic(op isa.Op, f Field, operand, expected Value) Value {
	v := x.c.b.Emit(ir.Atomic, f.width, x.AddressOf(f).ir, operand.ir, expected.ir)
	v.Cond = op
	return x.c.value(v)
}

// Acquire is Get, before any access that follows.
func (x Value) Acquire(f Field) Value {
	return x.atomic(isa.LoadAcquire, f, x.c.Const(0), x.c.Const(0))
}

// Release is Set, after every access that came before.
func (x Value) Release(f Field, to Value) { x.atomic(isa.StoreRelease, f, to, x.c.Const(0)) }

// TryLock sets a field that is 0 to 1, in one step, and tests whether it has.
func (x Value) TryLock(f Field) Test {
	return x.atomic(isa.AtomicCmpXchg, f, x.c.Const(1), x.c.Const(0)).Is(0)
}

// Unlock undoes TryLock.
func (x Value) Unlock(f Field) { x.Release(f, x.c.Const(0)) }
