// Package proof is the verifier's engine. It checks a program's control flow, then
// follows every path with what is known of each register and stack slot, and
// stops early on a path that one already proved safe covers.
//
// It knows nothing of any platform: a [Target] says what a program is given and may call.
package proof

import (
	"fmt"
	"io"
	"slices"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	// DefaultSteps is Linux's limit on the instructions followed over all paths.
	DefaultSteps = 1_000_000
	// maxSaved bounds memory: it counts values in saved states, at 120 bytes each.
	maxSaved = 1 << 19
)

// A Platform tells the verifier what an object's programs are given and may call.
type Platform interface {
	Describe(o *object.Object) (*Description, error)
}

// A Description is an object as a platform would load it.
type Description struct {
	Object   *object.Object
	Programs []Program
}

// A Program is a function to prove, and the rules that apply to it.
type Program struct {
	*object.Function
	Target *Target
}

// A Verdict is the reason why a proof failed.
type Verdict uint8

// The verdicts.
const (
	Unsafe      Verdict = iota + 1 // some path breaks a rule
	TooComplex                     // the work passed its cap
	Unsupported                    // the program needs something that is not modelled
)

// A Refusal explains a failed proof.
type Refusal struct {
	Verdict Verdict
	Index   int // of the instruction, in the object's code
	// Instruction is its text, if there is one.
	Instruction string
	Reason      string   // what is wrong
	Notes       []string // what was known, and how execution got there
	Fix         string   // the usual remedy
}

func (r *Refusal) Error() string { return r.Reason }

// Refuse returns an Unsafe refusal, for the engine to place.
func Refuse(fix, format string, args ...any) *Refusal {
	return &Refusal{Verdict: Unsafe, Reason: fmt.Sprintf(format, args...), Fix: fix}
}

// NotModelled returns an Unsupported refusal, for the engine to place.
func NotModelled(fix, format string, args ...any) *Refusal {
	return &Refusal{Verdict: Unsupported, Reason: fmt.Sprintf(format, args...), Fix: fix}
}

// RefusalOf returns the refusal of a program that reaches a flaw.
func RefusalOf(flaw *object.Flaw) *Refusal {
	refusal := &Refusal{Verdict: Unsafe, Index: flaw.Index, Instruction: flaw.Instruction, Reason: flaw.Reason, Fix: flaw.Fix}
	if flaw.Unsure {
		refusal.Verdict = Unsupported
	}
	return refusal
}

// Options adjust a proof.
type Options struct {
	Steps int       // the cap on work; 0 means DefaultSteps
	Log   io.Writer // gets every step

	// Claim, if set, is told what each step assumes, and holds the proof to it: no
	// path is cut short on the ground that a value does not matter.
	Claim func(Claim)

	// spacing, unless 0, is the steps between checkpoints. Tests save at every join, or at none.
	spacing int
}

// A Claim says what the registers can hold before an instruction, on one path.
type Claim struct {
	Index     int
	Registers [isa.R10]bounds.Range // any value, for a pointer or a dead register
}

// A Result is the outcome of a proof.
type Result struct {
	Refusal *Refusal // nil if the program is safe
	Steps   int
	Stack   int // bytes that the deepest chain of calls uses
}

// Code is an object that has been divided into functions, for any number of proofs.
type Code struct {
	object  *object.Object
	starts  []int // of functions, in order
	flaws   object.Flaws
	invalid *Refusal
}

// Divide validates an object's code and finds its functions.
func Divide(o *object.Object) *Code {
	o, flaws, err := o.Isolate()
	c := &Code{object: o, flaws: flaws}
	if err != nil {
		c.invalid = Refuse("", "%v", err)
		return c
	}
	for _, f := range o.Functions {
		c.starts = append(c.starts, f.Start)
	}
	for at := 0; at < len(o.Code); {
		form := o.Code[at].Form()
		if form.Op == isa.CallLocal || form.Op == isa.LoadCodeAddress {
			target, _ := o.Code[at].Target(at)
			c.starts = append(c.starts, target)
		}
		at += form.Slots()
	}
	slices.Sort(c.starts)
	c.starts = slices.Compact(c.starts)
	return c
}

// Prove checks the program that starts at an index.
func (c *Code) Prove(entry int, target *Target, options Options) Result {
	if c.invalid != nil {
		return Result{Refusal: c.invalid}
	}
	if flaw := c.flaws[entry]; flaw != nil {
		return Result{Refusal: RefusalOf(flaw)}
	}
	if target.Refusal != nil {
		refusal := *target.Refusal
		refusal.Index = entry
		return Result{Refusal: &refusal}
	}
	program, refusal := analyse(c, entry, target)
	if refusal != nil {
		return Result{Refusal: refusal}
	}
	p := newProver(program, options)
	defer p.recycle()
	// A global function or a timer's handler is proved once, for any arguments, after a path has used it.
	for p.roots = []int32{0}; len(p.roots) > 0; p.roots = p.roots[1:] {
		if refusal := p.explore(p.roots[0]); refusal != nil {
			return Result{Refusal: refusal, Steps: p.steps}
		}
	}
	stack, refusal := program.checkStackDepth()
	return Result{refusal, p.steps, stack}
}
