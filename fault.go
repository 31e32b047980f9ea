package bpfvm

import (
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A FaultKind says why the sandbox stopped a run. It is an error, so that
// errors.Is(err, bpfvm.OutOfBudget) works.
type FaultKind uint8

// The kinds of fault.
const (
	OutOfBounds  FaultKind = iota + 1 // an access outside every region
	ReadOnly                          // a write to read-only memory
	Misaligned                        // an atomic access at an address that is not a multiple of its size
	OutOfBudget                       // more instructions than [Options.Budget]
	Canceled                          // the context was done; the fault wraps its error
	TooDeep                           // too many nested calls
	BadCall                           // a value used as a function or map that is not one
	HelperFailed                      // a helper failed or panicked; the fault wraps the cause
)

var faultKindNames = [...]string{
	OutOfBounds: "out of bounds", ReadOnly: "read-only", Misaligned: "misaligned", OutOfBudget: "out of budget",
	Canceled: "canceled", TooDeep: "too deep", BadCall: "bad call", HelperFailed: "helper failed",
}

func (k FaultKind) Error() string {
	if k > 0 && int(k) < len(faultKindNames) {
		return faultKindNames[k]
	}
	return fmt.Sprintf("FaultKind(%d)", uint8(k))
}

// A Location is an instruction, and where it came from if that is known.
type Location struct {
	Instruction int // its index in the module's code, in 64-bit slots
	Function    string
	File        string
	Line        int
}

func locate(o *object.Object, index int) Location {
	location := Location{Instruction: index}
	if f := o.FunctionAt(index); f != nil {
		location.Function = f.Name
	}
	if line := o.LineAt(index); line != nil {
		location.File, location.Line = line.File, line.Line
	}
	return location
}

// prefix returns "file.c:12: ", or nothing.
func (l Location) prefix() string {
	if l.File == "" {
		return ""
	}
	return fmt.Sprintf("%s:%d: ", path.Base(l.File), l.Line)
}

// A Fault is the error of a run that the sandbox stopped. The %+v verb also
// prints the Go stack of a helper that panicked.
type Fault struct {
	Kind FaultKind
	Location
	// Callers lists the calls that led there, innermost first.
	Callers []Location

	// Address, Size and Region describe a bad access. Region names the memory
	// that the address is in or near, if there is any.
	Address, Size uint64
	Region        string

	violation   *sandbox.Violation
	instruction string
}

// conclude turns the error that unwound a run into the run's own.
func conclude(m *sandbox.Machine, err error) error {
	defer m.Abandon()
	v, ok := errors.AsType[*sandbox.Violation](err)
	if !ok {
		return nil // only sandbox.ErrHalt, which is a result of 0
	}
	top := m.Trail[0]
	fault := &Fault{
		Kind: FaultKind(v.Kind), Location: locate(top.Object, top.Index), Address: v.Address, Size: v.Size, Region: v.Region,
		violation: v, instruction: isa.Format(top.Object.Code, top.Index),
	}
	for _, place := range m.Trail[1:] {
		fault.Callers = append(fault.Callers, locate(place.Object, place.Index))
	}
	return fault
}

// shownCallers keeps the message of a runaway recursion readable.
const shownCallers = 8

func (f *Fault) Error() string {
	if f.violation == nil {
		return f.Kind.Error()
	}
	var text strings.Builder
	fmt.Fprintf(&text, "%s%s\n    instruction %d: %s", f.prefix(), f.violation.Message, f.Instruction, f.instruction)
	for _, caller := range f.Callers[:min(len(f.Callers), shownCallers)] {
		fmt.Fprintf(&text, "\n    called from %s%s, instruction %d", caller.prefix(), caller.Function, caller.Instruction)
	}
	if more := len(f.Callers) - shownCallers; more > 0 {
		fmt.Fprintf(&text, "\n    and %d more", more)
	}
	return text.String()
}

// Unwrap returns the Kind, and the error of a helper or a context.
func (f *Fault) Unwrap() []error {
	if f.violation == nil {
		return []error{f.Kind}
	}
	return append([]error{f.Kind, sandbox.Concluded}, f.violation.Causes...)
}

// Format implements [fmt.Formatter].
func (f *Fault) Format(state fmt.State, verb rune) {
	if p, ok := errors.AsType[*sandbox.Panic](f); ok && verb == 'v' && state.Flag('+') {
		_, _ = io.WriteString(state, f.Error()+"\n\n"+string(p.Stack))
		return
	}
	fmt.Fprintf(state, fmt.FormatString(state, verb), f.Error())
}
