package enginetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

const (
	// Slack is how far past twice its budget compiled code may run, as bpfvm.Options says.
	Slack = 65536
	// referenceBudget is where the reference gives up on a run.
	referenceBudget = 3 * Slack
)

// An outcome is all that a host can see of a run.
type outcome struct {
	r0     uint64
	err    error
	calls  []helperCall
	memory []snapshot
}

func (o *outcome) outOfBudget() bool { return errors.Is(o.err, bpfvm.OutOfBudget) }

// ending describes how the run ended, with every field of a fault.
func (o *outcome) ending() string {
	if f, ok := errors.AsType[*bpfvm.Fault](o.err); ok {
		return fmt.Sprintf("r0 = %#x and a fault (%v, at %v from %v, address %#x, size %d, region %q): %v",
			o.r0, f.Kind, f.Location, f.Callers, f.Address, f.Size, f.Region, o.err)
	}
	return fmt.Sprintf("r0 = %#x and error %v", o.r0, o.err)
}

func (o *outcome) compare(want *outcome) error {
	for i := range min(len(o.calls), len(want.calls)) {
		if o.calls[i] != want.calls[i] {
			return fmt.Errorf("helper call %d is %v\nwant %v", i, o.calls[i], want.calls[i])
		}
	}
	if got, want := o.ending(), want.ending(); got != want {
		return fmt.Errorf("got %s\nwant %s", got, want)
	}
	if len(o.calls) != len(want.calls) {
		return fmt.Errorf("there were %d helper calls, want %d", len(o.calls), len(want.calls))
	}
	for i, memory := range o.memory {
		if err := memory.compare(want.memory[i]); err != nil {
			return err
		}
	}
	return nil
}

// An expectation is what the reference did in a trial.
type expectation struct {
	trial
	*outcome
	needs uint64 // of the budget; more than referenceBudget if it did not finish
	reach int    // how much of the input it touched
}

// A Reference is a program and what it must do.
type Reference struct {
	subject      *subject
	expectations []expectation

	// Ran tells for each instruction whether some run reached it. Tail calls blur it.
	Ran []bool
}

// NewReference runs p on the traced interpreter, on inputs of several lengths. It fails if p is not valid.
func NewReference(p *progen.Program) (*Reference, error) {
	s, err := newSubject(p)
	if err != nil {
		return nil, err
	}
	h, err := newHost(s, Configuration{Engine: bpfvm.Interpreter}, referenceBudget)
	if err != nil {
		return nil, err
	}
	defer h.close()
	r := &Reference{subject: s, Ran: make([]bool, len(s.object.Code))}
	random := rand.New(rand.NewPCG(p.Seed, 1))
	fresh := func(length int) trial {
		return trial{random.Uint64() >> 32, length, random.IntN(16) % 9 % 8, uint32(random.IntN(progen.ArrayCPUs + 1)), 0}
	}
	first := fresh(p.Length + 9)
	if err := r.expect(h, first); err != nil {
		return nil, err
	}
	exact, short, other := first, first, fresh(p.Length)
	exact.length, short.length = r.expectations[0].reach, max(r.expectations[0].reach-1, 0)
	other.program = random.IntN(len(h.runners))
	trials := []trial{short, exact, fresh(0), fresh(p.Length), fresh(max(p.Length-1, 0)), fresh(1 + random.IntN(16)), other, fresh(p.Length + random.IntN(64))}
	if r.expectations[0].needs > Slack {
		trials = trials[2:4]
	}
	for _, t := range trials {
		if err := r.expect(h, t); err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *Reference) expect(h *host, t trial) (err error) {
	e, code := expectation{trial: t}, h.object.Code
	e.outcome, err = h.run(t, func(step *bpfvm.Step) {
		if step.Resumed {
			return
		}
		if e.needs++; step.Instruction < len(code) {
			r.Ran[step.Instruction] = true
			if end := accessEnd(code[step.Instruction], &step.Before) - bpfvm.InputAddress; end <= uint64(t.length) {
				e.reach = max(e.reach, int(end))
			}
		}
	})
	if err != nil {
		return err
	}
	if e.needs += h.charged; e.outOfBudget() {
		e.needs = referenceBudget + 1
	}
	r.expectations = append(r.expectations, e)
	return nil
}

// accessEnd returns the address that follows what a load or store accesses, or 0.
func accessEnd(ins isa.Instruction, registers *[11]uint64) uint64 {
	form := ins.Form()
	if form == nil || !form.Has(isa.OperandOffset) {
		return 0
	}
	base := ins.Dst
	if form.Op == isa.Load || form.Op == isa.LoadSX || form.Op == isa.LoadAcquire {
		base = ins.Src
	}
	return registers[base] + uint64(ins.Offset) + uint64(form.Width.Bytes())
}

// budgets returns those to load with: one that the longest run needs to the last
// instruction, and one that it overruns by more than the licence allows.
func (r *Reference) budgets() []uint64 {
	var longest, longestFinished uint64
	for _, e := range r.expectations {
		if longest = max(longest, e.needs); !e.outOfBudget() {
			longestFinished = max(longestFinished, e.needs)
		}
	}
	budgets := []uint64{max(longestFinished, 1)}
	switch {
	case longest > Slack+2:
		budgets = append(budgets, (longest-Slack-1)/2)
	case r.subject.Seed%4 == 0:
		budgets[0] = bpfvm.DefaultBudget
	case r.subject.Seed%8 == 1:
		budgets = append(budgets, r.expectations[int(r.subject.Seed/8%8)%len(r.expectations)].needs)
	}
	return slices.Compact(budgets)
}

// Check reports how the program's behaviour under c differs from the reference, if it does.
func (r *Reference) Check(c Configuration) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v\n%s", value, debug.Stack())
		}
	}()
	for _, budget := range r.budgets() {
		h, err := newHost(r.subject, c, budget)
		if err != nil {
			return fmt.Errorf("it does not load: %w", err)
		}
		defer h.close()
		for i, e := range r.expectations {
			got, err := h.run(e.trial, nil)
			if err == nil {
				err = e.judge(got, budget, c.Engine)
			}
			if err != nil {
				return fmt.Errorf("run %d, %v, needing %d of a budget of %d:\n%w", i, e.trial, e.needs, budget, err)
			}
		}
	}
	return nil
}

func (e *expectation) judge(got *outcome, budget uint64, engine bpfvm.Engine) error {
	switch {
	case e.needs <= budget:
		return got.compare(e.outcome)
	case got.outOfBudget():
		return nil
	case engine == bpfvm.Interpreter || e.needs >= 2*budget+Slack:
		return fmt.Errorf("got %s\nwant it stopped by its budget", got.ending())
	case e.outOfBudget():
		return nil // it ended within the licence, but later than the reference looked
	}
	return got.compare(e.outcome)
}

// Compare checks p under each configuration. The error shows the first mismatch, shrunk.
func Compare(p *progen.Program, configurations []Configuration) error {
	reference, err := NewReference(p)
	if err != nil {
		return fmt.Errorf("the reference cannot run this program: %w\n\n%v", err, p)
	}
	return reference.compare(configurations)
}

func (r *Reference) compare(configurations []Configuration) error {
	p := r.subject.Program
	for _, c := range configurations {
		mismatch := r.Check(c)
		if mismatch == nil {
			continue
		}
		small := shrink(p, func(candidate *progen.Program) bool {
			reference, err := NewReference(candidate)
			if err != nil {
				return false
			}
			if err = reference.Check(c); err != nil {
				mismatch = err
			}
			return err != nil
		})
		return fmt.Errorf("seed %d, %s: %w\n\nTo keep this as a test, save it as internal/testing/enginetest/testdata/NAME.s:\n\n%v", p.Seed, c.Name, mismatch, small)
	}
	return nil
}
