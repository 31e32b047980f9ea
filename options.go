package bpfvm

import (
	"fmt"

	"github.com/bpfvm/bpfvm/isa"
)

// DefaultBudget is how many instructions a run may execute unless [Options] says
// otherwise: a second or so of work.
const DefaultBudget = 1_000_000_000

// Options configure [Load]. The zero value gives a program its stack, its input
// and its own globals, and nothing else.
type Options struct {
	Engine Engine

	// Budget is how many instructions one run may execute; 0 means DefaultBudget.
	// A run that needs no more always finishes. The interpreter stops any other
	// at once, and compiled code before it has run 2×Budget + 65,536.
	Budget uint64

	// Programs limits the load to the programs named, as [Module.Program] names
	// them, and to what they call. By default all are loaded.
	Programs []string

	// Groups, unless empty, refuses code that needs any other conformance group.
	Groups isa.Groups

	// Check, if set, can refuse well-formed code before it is bound and compiled.
	// The verifier package provides one.
	Check func(*Spec) error

	// Helpers are called by static ID, BTFHelpers by BTF ID, and Externs by the
	// name of a function that an object declares but does not define.
	Helpers, BTFHelpers map[int32]Helper
	Externs             map[string]Helper

	// Maps are found by their index here, by FD, or by Name.
	Maps []*Map
	// Variables are found by ID or by Name.
	Variables []Variable

	// Globals gives globals their first values, as [Global.Set] would. It is the
	// only way to set a read-only one, which the compiler treats as a constant.
	Globals map[string]any

	// ReadOnlyInput makes a store to the input a fault.
	ReadOnlyInput bool

	// Hardened compiles slower code that gives speculative execution less to work
	// with: no access can leave its region even while a check is mispredicted, and
	// the program's constants do not appear in executable memory. It needs the
	// compiler, and makes [Auto] mean [Compiler].
	Hardened bool

	// ContextInR1 starts programs as Linux does, with r1 pointing to the memory
	// given to [Runner.SetContextData], and r2 zero. They find the input through
	// an address that the host puts there (see [InputAddress]), or with the legacy
	// packet loads.
	ContextInR1 bool

	// Coverage, if set, counts what the module's programs run. They are then interpreted.
	Coverage *Coverage
	// PerfMap names compiled code for Linux's perf, by adding to /tmp/perf-PID.map.
	PerfMap bool
}

// An Engine is a way to execute programs. All give the same results and faults.
type Engine uint8

// The engines.
const (
	// Auto compiles where the platform allows it, and interprets elsewhere. It also
	// interprets a module too large to compile, which takes over 200,000 instructions.
	Auto Engine = iota
	// Compiler makes native code. Where it cannot, Load fails with an error that
	// matches [errors.ErrUnsupported].
	Compiler
	// Interpreter works on every platform.
	Interpreter
)

var engineNames = [...]string{Auto: "auto", Compiler: "compiler", Interpreter: "interpreter"}

// String returns "auto", "compiler" or "interpreter".
func (e Engine) String() string {
	if int(e) < len(engineNames) {
		return engineNames[e]
	}
	return fmt.Sprintf("Engine(%d)", e)
}

// A Map is something of the host's that programs hold handles to, and pass to
// helpers. What it does is up to those helpers: see [Call.Map].
type Map struct {
	Name string // as an object's maps section names it
	FD   int32  // as map_by_fd names it

	// Values, if the map's values lie in one piece, is what map_val points to.
	Values   []byte
	ReadOnly bool

	// Entries and Stride, if set, describe Values as an array, for a helper that
	// has LooksUp set. Values may hold several such arrays in a row, one for
	// each lane: see [Runner.SetLane].
	Entries, Stride int

	// Find, if set, describes any other map to such a helper. It is given a key of
	// KeySize bytes, which it must not keep or change, and the run's lane. It returns
	// the value to lend, or nil. It must be quick, as it costs the budget nothing.
	Find    func(key []byte, lane int) []byte
	KeySize int

	// Host is the host's own.
	Host any
}

// A Variable is host memory that programs may use: a platform variable.
type Variable struct {
	Name     string // as an object's extern declaration names it
	ID       int32  // as var_addr names it
	Data     []byte
	ReadOnly bool
}
