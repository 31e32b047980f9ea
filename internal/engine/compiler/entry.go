package compiler

import (
	"sync/atomic"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/build"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// An Entry is where a run of a program starts.
type Entry struct {
	sandbox.Target // first, because generated code takes the one for the other

	Code    *Code
	address uintptr
	// ReadsTable is set if the input must be attached first. Bare is set
	// unless it must, or the program expects something of its context.
	ReadsTable, Bare bool
}

// Start starts a run on an idle machine that has been shown its input. If that leaves the Site
// Finished, the program's result is in r0. Otherwise attach the input and call the code's
// Finish. That the caller may yet do so is what keeps the code and the input alive meanwhile.
func (e *Entry) Start(state *sandbox.State) { enter(e.address, state) }

// Run runs the program on a machine whose State is all set, as it is in a tail call.
func (e *Entry) Run(m *sandbox.Machine) (uint64, error) {
	enter(uintptr(e.Body), m.State)
	return e.Code.Finish(m)
}

// An AtomicEntry holds a program's Entry for as long as its module is open, if that is compiled.
type AtomicEntry = atomic.Pointer[Entry]

// A Platform is a build.Platform that starts programs and jumps to them by itself.
type Platform interface {
	build.Platform
	// Loaded gives it the AtomicEntry of the program that starts at an instruction.
	Loaded(start int, entry *AtomicEntry)
}

// A Driver is a Runner's host that starts its runs by itself.
type Driver interface {
	// Drive gives it the Runner's machine. finish completes and ends a run that has
	// returned to Go with its input attached, and returns what the Runner's Run would.
	Drive(m *sandbox.Machine, finish func(*Entry, *sandbox.Machine) (uint64, error))
}
