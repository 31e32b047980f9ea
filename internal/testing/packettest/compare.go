package packettest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/linux"
)

const (
	// slack is how far past twice its budget compiled code may run, as bpfvm.Options says.
	slack = 65536
	// generous is a budget that only a program meant to be endless should spend.
	generous = 1 << 18
)

// A Budget says how to choose the budget of a Configuration.
type Budget uint8

// The budgets.
const (
	Ample    Budget = iota // the default, unless some run seems endless
	Exact                  // what the longest run needs, to the last instruction
	TooSmall               // some part of that
)

// A Configuration is a way to load a Case and run its packets.
type Configuration struct {
	Name string
	// Own and Foreign finish the options of each collection, by choosing an engine at least.
	Own, Foreign func(*linux.Options)
	// SetUp, if set, is called before loading, and what it returns afterwards.
	SetUp  func() (undo func())
	Budget Budget
}

func interpreted(o *linux.Options) { o.Engine = bpfvm.Interpreter }

var interpreter = Configuration{Name: "interpreter", Own: interpreted, Foreign: interpreted}

func (s *subject) play(c Configuration, way Way, budget uint64) (t transcript, err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("panic: %v\n%s", value, debug.Stack())
		}
	}()
	h, err := newHost(s, c, budget)
	if err != nil {
		return nil, fmt.Errorf("it does not load: %w", err)
	}
	return h.play(way)
}

type trial struct {
	way    Way
	budget uint64
}

// A referee knows what the interpreter does with a subject.
type referee struct {
	*subject
	seen map[trial]transcript
	// err is the first failure to play, after which transcripts mean nothing.
	err error
}

func newReferee(c *Case) (*referee, error) {
	s, err := newSubject(c)
	if err != nil {
		return nil, err
	}
	r := &referee{subject: s, seen: map[trial]transcript{}}
	r.expected(ways[0], generous)
	return r, r.err
}

func (r *referee) expected(way Way, budget uint64) transcript {
	t, ok := r.seen[trial{way, budget}]
	if !ok && r.err == nil {
		t, r.err = r.play(interpreter, way, budget)
		r.seen[trial{way, budget}] = t
	}
	return t
}

// needs returns the least budget that takes the interpreter as far as a generous one.
// Only a search can find it, as a trace does not show what helpers charge.
func (r *referee) needs() uint64 {
	want := r.expected(ways[0], generous)
	enough := func(budget uint64) bool {
		got := r.expected(ways[0], budget)
		return r.err != nil || len(got) == len(want) && got.exhausted() == want.exhausted()
	}
	low, high := uint64(0), uint64(64)
	for high < generous && !enough(high) {
		low, high = high, 4*high
	}
	for high-low > 1 {
		if middle := (low + high) / 2; enough(middle) {
			high = middle
		} else {
			low = middle
		}
	}
	return high
}

func (r *referee) budget(b Budget) uint64 {
	switch {
	case b == Exact:
		return r.needs()
	case b == TooSmall:
		return 1 + rand.New(rand.NewPCG(r.Seed, 3)).Uint64N(r.needs())
	case r.expected(ways[0], generous).exhausted():
		return (generous - slack) / 2
	}
	return bpfvm.DefaultBudget
}

// check reports how the subject's behaviour under c differs from the interpreter's, if it does.
func (r *referee) check(c Configuration, way Way) error {
	budget := r.budget(c.Budget)
	got, err := r.play(c, way, budget)
	if err == nil {
		err = r.judge(got, way, budget)
	}
	if err = errors.Join(err, r.err); err != nil {
		return fmt.Errorf("with a budget of %d: %w", budget, err)
	}
	return nil
}

func (r *referee) judge(got transcript, way Way, budget uint64) error {
	if budget == bpfvm.DefaultBudget {
		return errors.Join(compare(got, r.expected(way, generous)), r.checkWay(way))
	}
	want := r.expected(way, budget)
	if !want.exhausted() {
		return compare(got, want)
	}
	// From the run that needs more than the budget, any run may be stopped. One that
	// is not must be right, and must not have needed more than the licence allows.
	licensed := r.expected(way, 2*budget+slack)
	if last := len(got) - 1; got.exhausted() && last >= len(want)-1 && last < len(licensed) {
		return compare(got[:last], licensed[:last])
	}
	return compare(got, licensed)
}

// checkWay compares the interpreter with itself. Only what becomes of the caller's memory depends on the way.
func (r *referee) checkWay(way Way) error {
	shared := func(way Way) transcript {
		return slices.DeleteFunc(slices.Clone(r.expected(way, generous)), func(o observation) bool { return o.topic == inputs })
	}
	if err := compare(shared(way), shared(ways[0])); err != nil {
		return fmt.Errorf("the interpreter differs from itself %s: %w", ways[0], err)
	}
	return nil
}

func compare(got, want transcript) error {
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			return fmt.Errorf("%s:\ngot  %s\nwant %s", want[i].what, got[i].text, want[i].text)
		}
	}
	if len(got) != len(want) {
		return fmt.Errorf("there are %d observations, want %d", len(got), len(want))
	}
	return nil
}

// A Mismatch is a Case on which a Configuration differs from the interpreter.
type Mismatch struct {
	Case          *Case // shrunk
	Configuration string
	Way           Way
	Difference    error
}

func (m *Mismatch) Error() string {
	return fmt.Sprintf("seed %d, %s, %s, %v\n\n%v", m.Case.Seed, m.Configuration, m.Way, m.Difference, m.Case)
}

// Compare checks c under each configuration, and returns the first [*Mismatch].
func Compare(c *Case, configurations []Configuration) error {
	r, err := newReferee(c)
	if err != nil {
		return fmt.Errorf("the interpreter cannot play this case: %w\n\n%v", err, c)
	}
	for _, configuration := range configurations {
		way := wayOf(c, configuration)
		difference := r.check(configuration, way)
		if difference == nil {
			continue
		}
		small := shrink(c, func(candidate *Case) bool {
			r, err := newReferee(candidate)
			if err != nil {
				return false
			}
			if err = r.check(configuration, way); err != nil {
				difference = err
			}
			return err != nil
		})
		return &Mismatch{small, configuration.Name, way, difference}
	}
	return nil
}

// wayOf takes the ways in turn, by nothing that changes when a seed is repeated alone.
func wayOf(c *Case, configuration Configuration) Way {
	return ways[(c.Seed+uint64(len(configuration.Name)))%uint64(len(ways))]
}
