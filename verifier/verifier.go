// Package verifier proves, before a program runs, that it ends, stays inside its
// memory, keeps its helpers' contracts and uses nothing undefined. Where it cannot,
// it says why in terms of the program's source.
//
// By default it checks plain programs, whose r1 is the input and r2 its length.
// With the platform from package linux it predicts the verdict of Linux's verifier.
//
// The verifier is an opinion that a host may ask for. Every program runs in the
// sandbox whether or not it was verified.
package verifier

import (
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// DefaultSteps is how many instructions a proof may follow, over all paths, unless
// [Options] says otherwise. It is Linux's limit.
const DefaultSteps = proof.DefaultSteps

// A Platform describes programs to the verifier: their contexts, their maps and the
// helpers that they may call. Package linux provides one.
type Platform interface {
	proof.Platform
}

// Options configure [Verify]. The zero value checks every function of an object as a
// plain program that calls no helpers, for inputs of any length.
type Options struct {
	// Platform, if set, replaces the rules for plain programs.
	Platform Platform

	// Host is what plain programs will be loaded with. The verifier reads its
	// Programs, Maps, Variables, Globals and ReadOnlyInput, and which helpers move
	// the input or make tail calls.
	Host *bpfvm.Options
	// MinInput and MaxInput promise that the length of a plain program's input lies
	// between them. A MaxInput of 0 promises nothing.
	MinInput, MaxInput int

	// Helpers, BTFHelpers and Externs give the contracts of the host's helpers, by
	// the keys that [bpfvm.Options] uses. They take precedence over the Platform's.
	Helpers, BTFHelpers map[int32]Contract
	Externs             map[string]Contract

	// Steps caps the work on each program; 0 means DefaultSteps.
	Steps int
	// Log, if set, gets every instruction followed, with what was known there.
	Log io.Writer
}

// A Report is the verdict on one program.
type Report struct {
	Program string
	// Type names the rules that applied, such as "plain" or "xdp".
	Type string
	// Refusal is nil if the program is proved safe.
	Refusal *Refusal
	// Steps counts the instructions followed, over all paths.
	Steps int
	// Stack is the most stack that a chain of calls uses, in bytes, if the program is safe.
	Stack int
}

// Verify reports on each program of spec. The error is for a spec or options that
// cannot be used: a program that is refused is no error.
func Verify(spec *bpfvm.Spec, options *Options) ([]Report, error) {
	if options == nil {
		options = &Options{}
	}
	if spec == nil || object.Reveal((*object.Opaque)(spec)) == nil {
		return nil, errors.New("there is nothing to verify: get a Spec from bpfvm.ReadFile, bpfvm.Parse or bpfvm.NewSpec")
	}
	declared, err := options.declarations()
	if err != nil {
		return nil, err
	}
	platform := options.Platform
	if platform == nil {
		platform = plain{options.Host}
	}
	description, err := platform.Describe(object.Reveal((*object.Opaque)(spec)))
	if err != nil {
		return nil, err
	}
	o, reports := description.Object, make([]Report, len(description.Programs))
	code := proof.Divide(o)
	for i, program := range description.Programs {
		result := code.Prove(program.Start, declared.over(program.Target, o), proof.Options{Steps: options.Steps, Log: options.Log})
		reports[i] = Report{program.Name, program.Target.Name, newRefusal(o, result.Refusal), result.Steps, result.Stack}
	}
	return reports, nil
}

// Check returns a function for [bpfvm.Options].Check, which refuses to load a spec
// unless all its programs are proved safe. Its error wraps the first [*Refusal].
func Check(options *Options) func(*bpfvm.Spec) error {
	return func(spec *bpfvm.Spec) error {
		reports, err := Verify(spec, options)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(reports, func(r Report) bool { return r.Refusal != nil }); i >= 0 {
			return fmt.Errorf("the verifier refuses %s: %w", reports[i].Program, reports[i].Refusal)
		}
		return nil
	}
}

// A Verdict is a reason for refusing a program. It is an error, so that
// errors.Is(err, verifier.TooComplex) works.
type Verdict uint8

// The verdicts.
const (
	// Unsafe means that some path breaks a rule, or cannot be proved to keep it.
	Unsafe = Verdict(proof.Unsafe)
	// TooComplex means that the proof passed its cap on work or memory.
	TooComplex = Verdict(proof.TooComplex)
	// Unsupported means that the program needs something of which the verifier has no
	// model, such as a helper without a contract. It may well be safe.
	Unsupported = Verdict(proof.Unsupported)
)

// Error returns "unsafe", "too complex" or "unsupported".
func (v Verdict) Error() string {
	if names := [...]string{Unsafe: "unsafe", TooComplex: "too complex", Unsupported: "unsupported"}; v > 0 && int(v) < len(names) {
		return names[v]
	}
	return fmt.Sprintf("Verdict(%d)", uint8(v))
}

// A Refusal explains why a program was not proved safe. Its message has several
// lines: the reason, the source and the instruction, what was known of the values
// and where they came from, the branches that led there, and the usual fix.
type Refusal struct {
	Verdict Verdict
	bpfvm.Location
	// Reason is the message's first line, without the position.
	Reason string
	// Fix is the usual remedy, if there is one.
	Fix string

	details []string
}

func newRefusal(o *object.Object, r *proof.Refusal) *Refusal {
	if r == nil {
		return nil
	}
	refusal := &Refusal{Verdict: Verdict(r.Verdict), Location: bpfvm.Location{Instruction: r.Index}, Reason: r.Reason, Fix: r.Fix}
	if f := o.FunctionAt(r.Index); f != nil {
		refusal.Function = f.Name
	}
	if line := proof.LineNear(o, r.Index); line != nil {
		refusal.File, refusal.Line = line.File, line.Line
		if text := strings.TrimSpace(line.Text); text != "" && text != r.Instruction {
			refusal.details = append(refusal.details, text)
		}
	}
	if r.Instruction != "" {
		refusal.details = append(refusal.details, fmt.Sprintf("instruction %d: %s", r.Index, r.Instruction))
	}
	refusal.details = append(refusal.details, r.Notes...)
	return refusal
}

func (r *Refusal) Error() string {
	lines := append([]string{r.Reason}, r.details...)
	if r.File != "" {
		lines[0] = fmt.Sprintf("%s:%d: %s", path.Base(r.File), r.Line, r.Reason)
	}
	if r.Fix != "" {
		lines = append(lines, "fix: "+r.Fix)
	}
	return strings.Join(lines, "\n    ")
}

// Unwrap returns the Verdict.
func (r *Refusal) Unwrap() error { return r.Verdict }
