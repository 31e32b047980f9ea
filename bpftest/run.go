package bpftest

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/linux"
)

// A Result is what a run did. Its Want methods report a difference to the test
// that made the run, which then goes on, as after [testing.T.Error].
type Result struct {
	// Result is zero after a fault.
	linux.Result
	// Fault is set only by [Object.RunToFault].
	Fault *bpfvm.Fault

	// Calls has every call of a helper or a kfunc, in order.
	Calls []Call
	// Events has the records that the run sent, by the name of their ring buffer or perf event array.
	Events map[string][]linux.Event
	// Printed has the messages of bpf_printk.
	Printed []string

	t      testing.TB
	object *Object
	name   string // of the program
	kind   ebpf.ProgramType
	cpu    int

	steps   int
	last    [shownSteps]bpfvm.Step // a ring
	waiting []int                  // the Calls that have yet to return
	shown   bool
}

// shownSteps is how many steps a failure shows.
const shownSteps = 24

// A Call is one call of a helper or a kfunc. To see what an argument points to, mock the helper.
type Call struct {
	Helper string
	bpfvm.Location
	Args   [5]uint64
	Result int64
}

// Run runs the program with a name, as [linux.Program.Run] does. The empty name
// picks the only program. A fault, or any other error, fails the test at once.
func (o *Object) Run(t testing.TB, program string, input []byte, options *linux.RunOptions) *Result {
	t.Helper()
	r := o.run(t, program, input, options)
	if r.Fault != nil {
		hint := ""
		if r.Fault.Kind == bpfvm.OutOfBudget {
			hint = "\nA test's budget is linux.Options.Budget."
		}
		t.Fatalf("%s faulted: %+v%s%s", r.name, r.Fault, hint, r.history())
	}
	return r
}

// RunToFault is Run for a run that should fault. It fails the test at once if there is no fault of that kind.
func (o *Object) RunToFault(t testing.TB, kind bpfvm.FaultKind, program string, input []byte, options *linux.RunOptions) *Result {
	t.Helper()
	r := o.run(t, program, input, options)
	if r.Fault == nil {
		t.Fatalf("%s returned %d, want a fault (%v)%s", r.name, r.Value, kind, r.history())
	} else if r.Fault.Kind != kind {
		t.Fatalf("%s faulted, but not as wanted (%v): %+v%s", r.name, kind, r.Fault, r.history())
	}
	return r
}

func (o *Object) run(t testing.TB, name string, input []byte, options *linux.RunOptions) *Result {
	t.Helper()
	program, err := o.Program(name)
	if err != nil {
		t.Fatal(err)
	}
	runner, err := program.NewRunner(options)
	if err != nil {
		t.Fatal(err)
	}
	r := &Result{Events: map[string][]linux.Event{}, t: t, object: o, name: program.Name(), kind: program.Type()}
	if runner.SetTrace(r.record); options != nil {
		r.cpu = options.CPU
	}

	o.turn.Lock()
	defer o.turn.Unlock()
	o.collect(&Result{Events: map[string][]linux.Event{}}) // a run that a mock ended may have left some
	result, err := runner.Run(slices.Clone(input))
	o.collect(r)
	if err == nil {
		r.Result = *result
	} else if !errors.As(err, &r.Fault) {
		t.Fatal(err)
	}
	return r
}

// collect moves the events and messages that are waiting into r.
func (o *Object) collect(r *Result) {
	for name, m := range o.Maps {
		if abi.Map(m.Type()).CarriesEvents() {
			r.Events[name] = slices.Collect(m.Events())
		}
	}
	o.state.Lock()
	defer o.state.Unlock()
	r.Printed, o.printed = o.printed, nil
}

func (r *Result) record(step *bpfvm.Step) {
	r.last[r.steps%shownSteps] = *step
	r.steps++
	if step.Helper == "" {
		return
	}
	if !step.Resumed {
		r.waiting = append(r.waiting, len(r.Calls))
		r.Calls = append(r.Calls, Call{Helper: step.Helper, Location: step.Location, Args: [5]uint64(step.Before[1:6])})
	}
	if top := len(r.waiting) - 1; !step.Unfinished {
		if !step.Faulted {
			r.Calls[r.waiting[top]].Result = int64(step.After[0])
		}
		r.waiting = r.waiting[:top]
	}
}

// CallsTo returns those of Calls that were to one helper or kfunc.
func (r *Result) CallsTo(helper string) []Call {
	return slices.DeleteFunc(slices.Clone(r.Calls), func(c Call) bool { return c.Helper != helper })
}

// history returns the end of the run for a failure's message, but only once.
func (r *Result) history() string {
	if r.shown || r.steps == 0 {
		return ""
	}
	r.shown = true
	var text strings.Builder
	for _, message := range r.Printed[max(len(r.Printed)-shownSteps, 0):] {
		fmt.Fprintf(&text, "\nprintk: %q", message)
	}
	first := max(r.steps-shownSteps, 0)
	fmt.Fprintf(&text, "\nThe last %d of %d steps:", r.steps-first, r.steps)
	for i := first; i < r.steps; i++ {
		step := r.last[i%shownSteps]
		step.NewLine = step.NewLine || i == first
		fmt.Fprint(&text, "\n", &step)
	}
	return text.String()
}
