package passes

import (
	"math/big"
	"math/bits"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/isa"
)

// divide turns division by a constant into multiplication, after Granlund and
// Montgomery, "Division by Invariant Integers using Multiplication" (1994).
//
// It must directly follow prove, which leaves in the Aux of a Div or Mod how many
// leading zeros the dividend has where it stands.
func divide(f *ir.Func) bool {
	f.Rewrite(func(c *ir.Cursor, v *ir.Value) {
		if !isDivision(v) {
			return
		}
		x, size := v.Args[0], 64-int(v.Aux)
		d, isConst := v.Args[1].Const()
		d &= ir.Mask(v.Width)
		v.Aux = 0
		var quotient *ir.Value
		switch signed := int64(link.SignExtend(d, v.Width)); {
		case !isConst:
			return
		case v.Op == ir.Div || v.Op == ir.Mod:
			if d&(d-1) == 0 {
				return // simplify does better
			}
			if size > int(v.Width) {
				x, size = c.EmitConst(ir.And, 64, x, low32), 32
			}
			quotient = unsignedQuotient(c, x, d, size)
		case signed >= -1 && signed <= 1:
			return
		default:
			quotient = signedQuotient(c, x, signed, v.Width)
		}
		if v.Op == ir.Mod || v.Op == ir.SMod {
			v.Become(ir.Sub, v.Width, x, c.EmitConst(ir.Mul, v.Width, quotient, d))
		} else {
			v.Replace(quotient)
		}
	})
	return true
}

func isDivision(v *ir.Value) bool { return ir.Div <= v.Op && v.Op <= ir.SMod }

// reciprocal returns the least shift from least on, and m = ⌈2^shift / d⌉, such that
// x*m >> shift is x/d for every x of up to size bits. That holds once m*d exceeds
// 2^shift by no more than 2^(shift-size).
func reciprocal(d uint64, size, least int) (m *big.Int, shift int) {
	divisor := new(big.Int).SetUint64(d)
	for shift = max(size, least); ; shift++ {
		m, rest := new(big.Int).QuoRem(new(big.Int).Lsh(big.NewInt(1), uint(shift)), divisor, new(big.Int))
		if excess := d - rest.Uint64(); shift-size >= 64 || excess <= 1<<(shift-size) {
			return m.Add(m, big.NewInt(1)), shift
		}
	}
}

// unsignedQuotient divides x, of up to size bits, by d, which is not a power of two.
func unsignedQuotient(c *ir.Cursor, x *ir.Value, d uint64, size int) *ir.Value {
	if bits.Len64(d) > size {
		return c.Const(0)
	}
	if m, shift := reciprocal(d, size, 0); m.BitLen()+size <= 64 && shift < 64 {
		return c.EmitConst(ir.Shr, 64, c.EmitConst(ir.Mul, 64, x, m.Uint64()), uint64(shift))
	}
	m, shift := reciprocal(d, size, 64)
	if m.IsUint64() {
		return c.EmitConst(ir.Shr, 64, c.EmitConst(ir.MulHigh, 64, x, m.Uint64()), uint64(shift-64))
	}
	// m has 65 bits, so the product's high half is high+x. Halve that without overflow.
	high := c.EmitConst(ir.MulHigh, 64, x, m.SetBit(m, 64, 0).Uint64())
	half := c.Emit(ir.Add, 64, c.EmitConst(ir.Shr, 64, c.Emit(ir.Sub, 64, x, high), 1), high)
	return c.EmitConst(ir.Shr, 64, half, uint64(shift-65))
}

// signedQuotient divides x by d, whose magnitude is at least 2, rounding toward zero.
func signedQuotient(c *ir.Cursor, x *ir.Value, d int64, width isa.Width) *ir.Value {
	magnitude, top := uint64(d), uint64(width-1)
	if d < 0 {
		magnitude = -magnitude
	}
	sign := c.EmitConst(ir.Sar, width, x, top)
	var quotient *ir.Value
	if power := uint64(bits.TrailingZeros64(magnitude)); magnitude == 1<<power {
		rounded := c.Emit(ir.Add, width, x, c.EmitConst(ir.Shr, width, sign, uint64(width)-power))
		quotient = c.EmitConst(ir.Sar, width, rounded, power)
	} else {
		quotient = c.Emit(ir.Sub, width, flooredQuotient(c, x, magnitude, width), sign)
	}
	if d < 0 {
		return c.Emit(ir.Neg, width, quotient)
	}
	return quotient
}

// flooredQuotient is x/d for a signed x, but one too low if x is negative.
func flooredQuotient(c *ir.Cursor, x *ir.Value, d uint64, width isa.Width) *ir.Value {
	if width == 32 {
		m, shift := reciprocal(d, 31, 0)
		return c.EmitConst(ir.Sar, 64, c.EmitConst(ir.Mul, 64, c.EmitAux(ir.SignExtend, 64, 32, x), m.Uint64()), uint64(shift))
	}
	m, shift := reciprocal(d, 63, 64)
	high := c.EmitConst(ir.SMulHigh, 64, x, m.Uint64())
	if !m.IsInt64() {
		high = c.Emit(ir.Add, 64, high, x) // m was taken as m - 2⁶⁴
	}
	return c.EmitConst(ir.Sar, 64, high, uint64(shift-64))
}
