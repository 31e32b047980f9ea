package ir

import "github.com/bpfvm/bpfvm/isa"

// A Value is one operation, and the result that it has if it has one. It fills one cache line.
type Value struct {
	Args  []*Value
	Block *Block // nil if floating
	Aux   uint64
	Pos   Pos
	// ID indexes tables. It is 0 if there is no result, which keeps them a third smaller.
	ID int32
	// Uses is how many arguments refer to the value, as of the last RemoveDead.
	Uses int32

	Op    Op
	Width isa.Width
	Cond  isa.Op
	Proof Proof
	Flags Flags
	Scale uint8
	// Uncounted is how many more instructions than Aux a Count may stand for. It
	// never exceeds Aux, which is what bounds a run to twice its budget.
	Uncounted uint16
}

// A Pos is a guest instruction.
type Pos struct {
	Index int32 // in the program's code
	Frame int32 // in Func.Frames
}

// A Proof is what is known about the region of an access.
type Proof uint8

// The proofs, weakest first.
const (
	Unknown    Proof = iota
	Speculated       // it is probably in the region
	Confined         // it is in the region, or it faults
	Proved           // it is in the region
)

// Flags modify an operation.
type Flags uint8

// The flags.
const (
	Writes   Flags = 1 << iota // the access that a value stands for or checks is a write; a Dynamic allows that
	Signed                     // a Load sign-extends to 64 bits
	Swapped                    // a Load or Store reverses the bytes
	Remaps                     // a Store changes the address space
	Small                      // a Branch compares numbers below 2⁶²; an Add's second argument is within ±2³⁷
	Named                      // an Expose is of the frame of Pos, at the offset in Aux
	Inverted                   // a Branch or Select tests the opposite of Cond
	Chased                     // an access is probably in the same region as when it last ran
)

// Const returns v's value, if it is a constant.
func (v *Value) Const() (uint64, bool) { return v.Aux, v.Op == Const }

// Is reports whether v is the constant c.
func (v *Value) Is(c uint64) bool { return v.Op == Const && v.Aux == c }

// WithConst matches an operation whose second argument is a constant.
func (v *Value) WithConst(op Op, width isa.Width) (x *Value, c uint64, ok bool) {
	if v.Op != op || v.Width != width || v.Args[1].Op != Const {
		return nil, 0, false
	}
	return v.Args[0], v.Args[1].Aux, true
}

// Offset splits v into a value and a constant that are added in 64 bits.
func (v *Value) Offset() (*Value, uint64) {
	if x, c, ok := v.WithConst(Add, 64); ok {
		return x, c
	}
	return v, 0
}

// SetArgs replaces v's arguments.
func (v *Value) SetArgs(args ...*Value) {
	v.Args = append(v.Args[:0], args...)
}

// Become turns v into another operation with the same result.
func (v *Value) Become(op Op, width isa.Width, args ...*Value) {
	v.Op, v.Width, v.Aux, v.Cond, v.Flags = op, width, 0, 0, 0
	v.SetArgs(args...)
}

// Replace makes every use of v a use of with, from the next Resolve on.
func (v *Value) Replace(with *Value) { v.Become(Copy, 64, with) }

// Remove deletes a value that nothing uses, at the next RemoveDead.
func (v *Value) Remove() { v.Become(Invalid, 0) }

// Resolved returns what v has been replaced with, or v.
func (v *Value) Resolved() *Value {
	end := v
	for end.Op == Copy {
		end = end.Args[0]
	}
	for v.Op == Copy {
		v, v.Args[0] = v.Args[0], end
	}
	return end
}

// Resolve makes v's arguments skip copies.
func (v *Value) Resolve() {
	for i, arg := range v.Args {
		if arg.Op == Copy {
			v.Args[i] = arg.Resolved()
		}
	}
}

// Mask returns the low width bits, set.
func Mask(width isa.Width) uint64 { return ^uint64(0) >> (64 - width) }

// FitsInt32 reports whether c is a sign-extended 32-bit number.
func FitsInt32(c uint64) bool { return c == uint64(int32(c)) }
