package ir

import (
	"math/bits"

	"github.com/bpfvm/bpfvm/isa"
)

// An Op is what a Value computes or does.
//
// Every value has 64 bits. An operation of Width 32 reads the low half of its
// arguments and clears the high half of its result, as in BPF. No pure operation
// can trap, so any of them may be computed early.
type Op uint8

// The operations. Comments list the arguments, then what Aux holds.
const (
	Invalid Op = iota

	// Floating values belong to no block, and are available everywhere.

	Const     // ; the value
	State     // the address of the machine's sandbox.State
	Invariant // ; the offset in State of a word that is the same throughout the function

	Copy // x: left behind by Replace until Resolve removes it
	Phi  // one for each predecessor

	Add
	Sub
	Mul
	Div // division and remainder treat zero and overflow as BPF does
	SDiv
	Mod
	SMod
	And
	Or
	Xor
	Shl // shifts mask their count
	Shr
	Sar
	Neg
	MulHigh    // x, y: the high 64 bits of the unsigned product
	SMulHigh   // likewise, signed
	MulFold    // x, y: the two halves of the unsigned product, xored
	Rotate     // x; by how much to the left
	Swap       // x: its low Width bits in the other byte order
	SignExtend // x; from how many bits
	Select     // a, b, x, y: all 64 bits of x if Cond holds of a and b at Width, else of y
	Predict    // x: x, which the processor may use before it is known, if it is the same as last time

	OnesCount     // x
	LeadingZeros  // x: Width if it is 0
	TrailingZeros // likewise

	// Guest memory, in the host's byte order. Lower turns these into the next group.

	Read       // address; the slot that Proof speaks of
	Write      // address, x; likewise
	FrameRead  // ; the offset in the frame of Pos
	FrameWrite // x; likewise
	Locate     // address; as Read: the host address of an access of Width
	Fits       // address, size; as Read: 1 if those bytes may be accessed, else 0
	Expose     // address, size; as Read: the host address of bytes that are about to be read by other means, or that were written if Writes
	EnterFrame // zeroes the frame of Pos and, if it is exposed, maps it
	LeaveFrame // unmaps it

	Dynamic     // x, host; a size: x, which a helper gave as 0 or a pointer. Unless size is 0, x is a dynamic region of so many bytes at host, or both are 0.
	InputLength // the input's length. With Remaps, the input may just have moved.

	// Host memory. Until instructions are selected, the index is the constant 0.

	Load       // base, index; displacement
	Store      // base, index, x; displacement
	LoadStable // as Load, of a word that only a call or a change of frame can alter
	Clear      // address; how many bytes, a multiple of 16
	Move       // to, from; likewise
	Atomic     // address, operand, expected: the old value; Cond is the operation
	Guard      // a, b, base; displacement: faults on base+displacement unless Cond holds of a and b
	Speculate  // offset, limit; slot: offset if it is below limit, else wherever it really leads, or a fault

	Count     // ; how many guest instructions have run since the last Count, at least
	Charge    // n; the most that it can be: so many more have run than the Counts say
	Poll      // the budget is checked here
	SpendFuel // fuel; n: fuel less n, refuelled if that is negative
	Call      // ; the entry of a compiled function. Arguments and results are in State.
	CallOut   // ; a Service, with its argument above it: leaves for Go and comes back

	// Instruction selection adds these.

	Materialize // x: a floating value, in a register
	WithLoad    // base, index, x; displacement: x combined with memory by the operation Cond
	Update      // base, index, x; displacement: combines memory with x by the operation Cond, not atomically
	Address     // base, index; displacement: base + index<<Scale + displacement
	MulAdd      // x, y, z: z + x*y, or z - x*y if Inverted

	// A block ends with one of these.

	Jump
	Branch // a, b: to the first successor if Cond holds at Width, else to the second
	Switch // index; a table of Func: to the successor that this names at index, which must be in it. There are at least three.
	Return
	TailJump // code, state: goes on with a program's body, on the machine with that State
	Trap     // ; a Service that does not come back

	numOps
)

// Func.present has a bit for each that a tidy block can hold.
const _ uint64 = 1 << (numOps - 1 - Phi)

func (op Op) bit() uint64 { return 1 << (op - Phi) }

type traits uint8

const (
	floating    traits = 1 << iota
	pure               // depends only on its arguments
	commutative        // its two arguments may be swapped
	effect             // must run even if nothing uses it
	void               // has no result
)

var ops = [numOps]struct {
	name   string
	args   int // or -1 for any number
	traits traits
	bpf    isa.Op // the instruction that does the same
}{
	Const:     {"const", 0, floating, 0},
	State:     {"state", 0, floating, 0},
	Invariant: {"invariant", 0, floating, 0},
	Copy:      {"copy", 1, 0, 0},
	Phi:       {"phi", -1, 0, 0},

	Add:        {"add", 2, pure | commutative, isa.Add},
	Sub:        {"sub", 2, pure, isa.Sub},
	Mul:        {"mul", 2, pure | commutative, isa.Mul},
	Div:        {"div", 2, pure, isa.Div},
	SDiv:       {"sdiv", 2, pure, isa.SDiv},
	Mod:        {"mod", 2, pure, isa.Mod},
	SMod:       {"smod", 2, pure, isa.SMod},
	And:        {"and", 2, pure | commutative, isa.And},
	Or:         {"or", 2, pure | commutative, isa.Or},
	Xor:        {"xor", 2, pure | commutative, isa.Xor},
	Shl:        {"shl", 2, pure, isa.Lsh},
	Shr:        {"shr", 2, pure, isa.Rsh},
	Sar:        {"sar", 2, pure, isa.Arsh},
	Neg:        {"neg", 1, pure, isa.Neg},
	MulHigh:    {"mulhigh", 2, pure | commutative, 0},
	SMulHigh:   {"smulhigh", 2, pure | commutative, 0},
	MulFold:    {"mulfold", 2, pure | commutative, 0},
	Rotate:     {"rotate", 1, pure, 0},
	Swap:       {"swap", 1, pure, 0},
	SignExtend: {"signextend", 1, pure, 0},
	Select:     {"select", 4, pure, 0},
	Predict:    {"predict", 1, pure, 0},

	OnesCount:     {"onescount", 1, pure, 0},
	LeadingZeros:  {"leadingzeros", 1, pure, 0},
	TrailingZeros: {"trailingzeros", 1, pure, 0},

	Read:       {"read", 1, effect, 0},
	Write:      {"write", 2, effect | void, 0},
	Locate:     {"locate", 1, effect, 0},
	FrameRead:  {"frameread", 0, 0, 0},
	FrameWrite: {"framewrite", 1, effect | void, 0},
	Fits:       {"fits", 2, 0, 0},
	Expose:     {"expose", 2, effect, 0},
	EnterFrame: {"enterframe", 0, effect | void, 0},
	LeaveFrame: {"leaveframe", 0, effect | void, 0},

	Dynamic:     {"dynamic", 2, 0, 0},
	InputLength: {"inputlength", 0, effect, 0},

	Load:       {"load", 2, 0, 0},
	Store:      {"store", 3, effect | void, 0},
	LoadStable: {"loadstable", 2, 0, 0},
	Clear:      {"clear", 1, effect | void, 0},
	Move:       {"move", 2, effect | void, 0},
	Atomic:     {"atomic", 3, effect, 0},
	Guard:      {"guard", 3, effect | void, 0},
	Speculate:  {"speculate", 2, effect, 0},

	Count:     {"count", 0, effect | void, 0},
	Charge:    {"charge", 1, effect | void, 0},
	Poll:      {"poll", 0, effect | void, 0},
	SpendFuel: {"spendfuel", 1, effect, 0},
	Call:      {"call", 0, effect | void, 0},
	CallOut:   {"callout", 0, effect | void, 0},

	Materialize: {"materialize", 1, 0, 0},
	WithLoad:    {"withload", 3, 0, 0},
	Update:      {"update", 3, effect | void, 0},
	Address:     {"address", 2, pure, 0},
	MulAdd:      {"muladd", 3, pure, 0},

	Jump:     {"jump", 0, effect | void, 0},
	Branch:   {"branch", 2, effect | void, 0},
	Switch:   {"switch", 1, effect | void, 0},
	Return:   {"return", 0, effect | void, 0},
	TailJump: {"tailjump", 2, effect | void, 0},
	Trap:     {"trap", 0, effect | void, 0},
}

func (op Op) String() string { return ops[op].name }

// IsFloating reports whether values of op belong to no block.
func (op Op) IsFloating() bool { return ops[op].traits&floating != 0 }

// IsPure reports whether op's result depends only on its arguments.
func (op Op) IsPure() bool { return ops[op].traits&pure != 0 }

// IsCommutative reports whether op's two arguments may be swapped.
func (op Op) IsCommutative() bool { return ops[op].traits&commutative != 0 }

// HasEffect reports whether op must run even if nothing uses it.
func (op Op) HasEffect() bool { return ops[op].traits&effect != 0 }

// HasResult reports whether op yields a value.
func (op Op) HasResult() bool { return ops[op].traits&void == 0 }

// IsCall reports whether op runs other code, which may change any register and any memory.
func (op Op) IsCall() bool { return op == Call || op == CallOut }

// BPF returns the instruction that computes the same as op, or 0.
func (op Op) BPF() isa.Op { return ops[op].bpf }

// FromBPF is the inverse of BPF.
func FromBPF(bpf isa.Op) Op {
	for op := Add; op <= Neg; op++ {
		if ops[op].bpf == bpf {
			return op
		}
	}
	return Invalid
}

// A Service is what generated code asks of Go when it leaves.
type Service uint8

// The services. Each finds its operands in the registers of State.
const (
	ServeHelper   Service = iota // its argument is the helper's index
	ServeConfined                // likewise, but it touches no frame and clobbers no context beyond what has been exposed
	ServeAddress                 // callx; the target is in r0
	ServeAtomic                  // the atomic instruction at Pos: r1 is the address, r2 the operand, r3 what is expected
	ServeProbe                   // the load at Pos is not in the guest's memory: r1 is its address or offset, and the argument the sandbox.Probe
	ServeHalt                    // a legacy packet load is past the end
	ServeTooDeep
)

// With returns the Aux that asks for the service with an argument.
func (s Service) With(argument uint64) uint64 { return argument<<8 | uint64(s) }

// SplitService is the inverse of With.
func SplitService(aux uint64) (Service, int) { return Service(aux), int(aux >> 8) }

// Mirror returns the condition that holds of (b, a) when cond holds of (a, b).
func Mirror(cond isa.Op) isa.Op {
	switch cond {
	case isa.JumpGt, isa.JumpGe, isa.JumpSGt, isa.JumpSGe:
		return cond + (isa.JumpLt - isa.JumpGt)
	case isa.JumpLt, isa.JumpLe, isa.JumpSLt, isa.JumpSLe:
		return cond - (isa.JumpLt - isa.JumpGt)
	}
	return cond
}

var negations = [...]isa.Op{
	isa.JumpEq: isa.JumpNe, isa.JumpGt: isa.JumpLe, isa.JumpGe: isa.JumpLt, isa.JumpSGt: isa.JumpSLe, isa.JumpSGe: isa.JumpSLt,
	isa.JumpNe: isa.JumpEq, isa.JumpLe: isa.JumpGt, isa.JumpLt: isa.JumpGe, isa.JumpSLe: isa.JumpSGt, isa.JumpSLt: isa.JumpSGe,
	isa.JumpSet: 0,
}

// Negate returns the opposite of cond, or 0 for JumpSet, which has none.
func Negate(cond isa.Op) isa.Op { return negations[cond] }

// Holds reports whether cond holds of two constants.
func Holds(cond isa.Op, width isa.Width, a, b uint64) bool {
	// With its sign at the top, and flipped if it counts, a number of any width compares as unsigned.
	if a, b = a<<(64-width), b<<(64-width); IsSigned(cond) {
		a, b, cond = a^1<<63, b^1<<63, cond-(isa.JumpSGt-isa.JumpGt)
	}
	return cond == isa.JumpEq && a == b || cond == isa.JumpNe && a != b || cond == isa.JumpSet && a&b != 0 ||
		cond == isa.JumpGt && a > b || cond == isa.JumpGe && a >= b || cond == isa.JumpLt && a < b || cond == isa.JumpLe && a <= b
}

// IsSigned reports whether cond compares signed numbers.
func IsSigned(cond isa.Op) bool { return isa.JumpSGt <= cond && cond <= isa.JumpSLe }

// FoldProduct is MulFold of two constants.
func FoldProduct(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}
