package proof

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A Target says what one program is given, what it may call and what it must return.
type Target struct {
	Name string // of the program's type
	// Refusal, if set, is the answer for any program.
	Refusal *Refusal

	// Context is what r1 points to. Without one, r1 is the input and r2 its length,
	// which lies in InputLength.
	Context       *Type
	InputLength   bounds.Range
	ReadOnlyInput bool // applies to a packet too

	// Returns, unless nil, holds every value that the program may return.
	Returns *Returns
	// PacketLoads allows the legacy loads.
	PacketLoads bool

	// Exact uses all that is known of division, variable shifts and copies, allows callx,
	// and gives each frame its full size. Linux does none of these, so a proof that
	// did would not predict its verdict.
	Exact bool
	// MaxFrames limits nested calls. Unless 0, MaxPending limits the branches left open
	// on one path, and MaxMaps the maps and data sections that the code refers to.
	MaxFrames, MaxPending, MaxMaps int

	// Helper returns the contract of what an isa.CallHelper or isa.CallBTF calls. It is never nil.
	Helper func(op isa.Op, imm int32) *Contract
	// Address returns what a wide instruction loads, given its two immediates.
	Address func(op isa.Op, imm, next int32) (Shape, *Refusal)
	// Global, unless nil, returns the contract of the function at an index if that
	// is to be proved on its own, and otherwise nil.
	Global func(index int) *Contract
}

// PlainTarget returns the rules of the sandbox itself, to which the caller adds Helper and Address.
func PlainTarget() *Target {
	return &Target{
		Name: "plain", InputLength: bounds.Signed(0, sandbox.MaxRegionSize),
		PacketLoads: true, Exact: true, MaxFrames: sandbox.MaxDepth,
	}
}

// AnyResult allows any number.
var AnyResult = Returns{math.MinInt64, math.MaxInt64, isa.Width64}

// Returns limits a function's result.
type Returns struct {
	Min, Max int64
	Width    isa.Width // how much of r0 counts
}

// A Kind is a kind of value.
type Kind uint8

// The kinds. All after Number are pointers, or for the last two, contents of the stack.
const (
	Nothing   Kind = iota // not set
	Number                // anything that cannot be dereferenced
	Input                 // into a plain program's input
	Stack                 // into a frame
	Memory                // into bytes of a known size
	Object                // to something with fields, such as a context or a socket
	Packet                // into the packet
	Metadata              // into the bytes before the packet
	PacketEnd             // just past the packet
	MapHandle             // a map
	Function              // a function's address
	Dynptr
	Iterator
)

// A Shape describes a value that comes from outside the program.
type Shape struct {
	Kind      Kind
	Range     bounds.Range // of a Number
	Type      *Type        // of Memory, an Object or a MapHandle
	Offset    int32        // into Memory or an Object
	MaybeNull bool
}

// AnyNumber is the shape of a number of which nothing is known.
func AnyNumber() Shape { return NumberIn(bounds.Any()) }

// NumberIn is the shape of a number in r.
func NumberIn(r bounds.Range) Shape { return Shape{Kind: Number, Range: r} }

// A Type is what a pointer points to. Types are compared by address.
type Type struct {
	Name string // with its article, as in "a value of the map flows"

	// These describe Memory.
	Size                int
	ReadOnly, WriteOnly bool
	// Owner is the map that it is a value of, if any.
	Owner *Type
	// Constant, unless nil, returns what a load yields, if that never changes.
	Constant func(offset, size int) (Shape, bool)
	// Globals lists the variables in it, for messages.
	Globals []object.Global
	// Reserved lists the parts that only helpers may touch.
	Reserved []Reserved

	// Field decides an access to an Object, and returns what a load yields.
	Field func(Access) (Shape, *Refusal)
	// Movable lets a pointer to an Object be used after a constant is added to it.
	Movable bool

	// Map describes a MapHandle.
	Map *Map

	// ReleasedBy names the helper to pass an acquired reference to.
	ReleasedBy string
}

// A Reserved is a part of Memory that the platform keeps for itself.
type Reserved struct {
	Name         string
	Offset, Size int
	For          ArgKind // the kind of argument that it is, if any
	Unmodelled   bool    // a program may use it, by rules that the verifier lacks
}

// An Access is a load or a store.
type Access struct {
	Offset, Size int
	Write        bool
}

// A Map is what helpers need to know of a map.
type Map struct {
	Name, Kind string
	Key, Value *Type
	Found      Shape  // by a look-up
	Dense      uint32 // a look-up of a 32-bit key below this cannot fail
}

// A Contract says what a helper needs and what it does.
type Contract struct {
	Name string
	// Refusal, if set, is the answer to any call.
	Refusal *Refusal

	Args    []Arg
	Result  Shape // Nothing, if it leaves r0 unset
	Derived Derivation
	Effects Effects

	// Callback describes the function that an ArgCallback is.
	Callback *Callback
}

// A Derivation says how a result depends on the arguments.
type Derivation uint8

// The derivations.
const (
	Independent Derivation = iota
	FromLookup             // the map's Found
	MapValue               // a pointer to the map's Value, which is null if Result may be
	SizedByArg             // Result, with the size that an ArgConstant gives
	UpToSize               // a negative error number, or at most the last ArgSize
	SameObject             // Result, which lives as long as the reference in the first argument
	NextItem               // Result until the iterator runs out, and then null
)

// Effects is a set of things that a call does.
type Effects uint8

// The effects.
const (
	Acquires    Effects = 1 << iota // its result, or what it creates, must be released
	MovesPacket                     // pointers into the packet or input go stale
	TailCalls                       // it may not return
	Locks
	Unlocks
	WhileLocked // it may be called with a lock held
)

// An Arg is what a helper needs of one argument.
type Arg struct {
	Kind  ArgKind
	Flags ArgFlags
	// Type is that of ArgMemory of a fixed size, or of a dynptr or iterator that the call creates.
	Type *Type
	// Check, unless nil, may refuse the type of a map, an object or memory to release.
	Check func(*Type) *Refusal
}

// An ArgKind is a kind of argument.
type ArgKind uint8

// The kinds of argument.
const (
	ArgAnything ArgKind = iota // must be set
	ArgUnused                  // need not be set
	ArgNumber
	ArgConstant
	ArgContext
	ArgMap
	ArgKey    // of the last ArgMap
	ArgValue  // likewise
	ArgMemory // of the size of its Type, or else of the next argument
	ArgSize
	ArgString // constant, and ended by NUL
	ArgObject
	ArgRecord // the start of Memory that was acquired
	ArgLock
	ArgTimer   // in a value of the map that any ArgMap then is
	ArgHandler // a function that runs when that timer expires
	ArgCallback
	ArgStack // any pointer to the stack
	ArgDynptr
	ArgIterator
)

// ArgFlags qualify an argument.
type ArgFlags uint8

// The flags.
const (
	OrNull   ArgFlags = 1 << iota
	OrZero            // a size may be 0
	OrPacket          // memory may be in the packet
	Written           // the helper writes the memory
	Aligned           // fixed-size memory must be aligned to its size
	NotStack          // memory must outlive the call
	Releases          // the reference ends here
	Creates           // a dynptr or an iterator starts here
)

// A Callback is a function that a helper calls any number of times.
type Callback struct {
	Params  []Param
	Returns Returns
	// Counted says that the first argument of the helper limits the calls.
	Counted bool
}

// A Param is what a callback is passed: one of the helper's arguments, a pointer
// to the key or value of its map, or something else.
type Param struct {
	Register   isa.Register // unless 0
	Key, Value bool
	Shape      Shape
}
