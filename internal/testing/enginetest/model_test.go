package enginetest

import (
	"math/big"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// This file restates RFC 9669 on whole numbers. It shares no arithmetic with
// either engine, nor with the processor.

// A state is what one instruction reads and writes.
type state struct {
	dst, src, r0 uint64
	memory       [8]byte // at the instruction's address
}

func powerOfTwo(n int) *big.Int { return new(big.Int).Lsh(big.NewInt(1), uint(n)) }

func wrap(n *big.Int, bits int) uint64 { return new(big.Int).Mod(n, powerOfTwo(bits)).Uint64() }

func unsigned(x uint64, bits int) *big.Int {
	n := new(big.Int).SetUint64(x)
	return n.Mod(n, powerOfTwo(bits))
}

func signed(x uint64, bits int) *big.Int {
	n := unsigned(x, bits)
	if n.Bit(bits-1) == 1 {
		n.Sub(n, powerOfTwo(bits))
	}
	return n
}

func toBytes(x uint64, bits int, order isa.ByteOrder) []byte {
	b := unsigned(x, bits).FillBytes(make([]byte, bits/8))
	if order == isa.LittleEndian {
		slices.Reverse(b)
	}
	return b
}

func fromBytes(b []byte, order isa.ByteOrder) uint64 {
	if b = slices.Clone(b); order == isa.LittleEndian {
		slices.Reverse(b)
	}
	return new(big.Int).SetBytes(b).Uint64()
}

func modelArithmetic(op isa.Op, bits int, dst, src uint64) uint64 {
	a, b := unsigned(dst, bits), unsigned(src, bits)
	shift := powerOfTwo(int(src % uint64(bits)))
	if op == isa.SDiv || op == isa.SMod || op == isa.Arsh {
		a, b = signed(dst, bits), signed(src, bits)
	}
	switch op {
	case isa.Add:
		a.Add(a, b)
	case isa.Sub:
		a.Sub(a, b)
	case isa.Mul:
		a.Mul(a, b)
	case isa.Div, isa.SDiv:
		if b.Sign() == 0 {
			return 0
		}
		a.Quo(a, b) // toward zero
	case isa.Mod, isa.SMod:
		if b.Sign() != 0 {
			a.Rem(a, b)
		}
	case isa.Or:
		a.Or(a, b)
	case isa.And:
		a.And(a, b)
	case isa.Xor:
		a.Xor(a, b)
	case isa.Lsh:
		a.Mul(a, shift)
	case isa.Rsh, isa.Arsh:
		a.Div(a, shift) // toward minus infinity
	case isa.Neg:
		a.Neg(a)
	case isa.Mov:
		a = b
	}
	return wrap(a, bits)
}

func modelCondition(op isa.Op, bits int, dst, src uint64) bool {
	a, b := unsigned(dst, bits), unsigned(src, bits)
	u, s := a.Cmp(b), signed(dst, bits).Cmp(signed(src, bits))
	return map[isa.Op]bool{
		isa.JumpEq: u == 0, isa.JumpNe: u != 0, isa.JumpSet: a.And(a, b).Sign() != 0,
		isa.JumpGt: u > 0, isa.JumpGe: u >= 0, isa.JumpLt: u < 0, isa.JumpLe: u <= 0,
		isa.JumpSGt: s > 0, isa.JumpSGe: s >= 0, isa.JumpSLt: s < 0, isa.JumpSLe: s <= 0,
	}[op]
}

var atomicArithmetic = map[isa.Op]isa.Op{
	isa.AtomicAdd: isa.Add, isa.AtomicOr: isa.Or, isa.AtomicAnd: isa.And, isa.AtomicXor: isa.Xor,
	isa.AtomicFetchAdd: isa.Add, isa.AtomicFetchOr: isa.Or, isa.AtomicFetchAnd: isa.And, isa.AtomicFetchXor: isa.Xor,
	isa.AtomicXchg: isa.Mov,
}

// model returns the state after an instruction. src stands for the immediate of a form that has
// one, sign-extended. A conditional jump skips an instruction that would clear r0.
func model(form *isa.Form, order isa.ByteOrder, s state) state {
	op, bits := form.Op, int(form.Width)
	old := fromBytes(s.memory[:bits/8], order)
	store := func(x uint64) { copy(s.memory[:], toBytes(x, bits, order)) }
	switch {
	case op == isa.MovSX:
		s.dst = wrap(signed(s.src, int(form.Fixed.Offset)), bits)
	case op == isa.ToLittleEndian:
		s.dst = fromBytes(toBytes(s.dst, bits, isa.LittleEndian), order)
	case op == isa.ToBigEndian:
		s.dst = fromBytes(toBytes(s.dst, bits, isa.BigEndian), order)
	case op == isa.ByteSwap:
		s.dst = fromBytes(toBytes(s.dst, bits, isa.BigEndian), isa.LittleEndian)
	case op.IsALU():
		s.dst = modelArithmetic(op, bits, s.dst, s.src)
	case op.IsCondition():
		if !modelCondition(op, bits, s.dst, s.src) {
			s.r0 = 0
		}
	case op == isa.Load, op == isa.LoadAcquire:
		s.dst = old
	case op == isa.LoadSX:
		s.dst = wrap(signed(old, bits), 64)
	case op == isa.Store, op == isa.StoreRelease:
		store(s.src)
	case op == isa.AtomicCmpXchg:
		if unsigned(s.r0, bits).Uint64() == old {
			store(s.src)
		}
		s.r0 = old
	default:
		store(modelArithmetic(atomicArithmetic[op], bits, old, s.src))
		if form.Fixed.Imm&1 != 0 { // the RFC's FETCH modifier
			s.src = old
		}
	}
	return s
}
