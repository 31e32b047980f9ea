package main

import (
	"errors"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/internal/testing/cc"
)

// missing stands for a figure that was not measured. Whatever is computed from it is missing too.
var missing = math.NaN()

// A loop does something n times, checks the results, and says how long that took.
type loop func(n int) (time.Duration, error)

// timed makes a loop of an operation that is slow beside a function call.
func timed(operation func() error) loop {
	return func(n int) (time.Duration, error) {
		start := time.Now()
		for range n {
			if err := operation(); err != nil {
				return 0, err
			}
		}
		return time.Since(start), nil
	}
}

// allocationsOf returns how many times one operation allocates.
func allocationsOf(l loop) float64 {
	return testing.AllocsPerRun(100, func() { _, _ = l(1) })
}

// wrong explains a run that failed or gave the wrong result.
func wrong(got, want uint64, err error) error {
	if err != nil {
		return err
	}
	return fmt.Errorf("the result is %#x, but should be %#x", got, want)
}

// An unavailable error says why something cannot be measured on this machine.
type unavailable string

func (u unavailable) Error() string { return string(u) }

// excuse turns the error of something that this machine lacks into a note.
func (s *session) excuse(what string, err error) error {
	var reason unavailable
	if !errors.As(err, &reason) && !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, cc.ErrNoTool) {
		return err
	}
	s.note("Not measured, %s: %v.", what, err)
	return nil
}

// An entry names a contender by its place in a table.
type entry struct{ row, column string }

// A contest times loops in turn, so that noise falls on all of them alike.
type contest struct {
	*session
	rounds int
	rows   filter
	// selfWarming is set if the loops run once untimed of their own accord.
	selfWarming bool
	entries     []entry
	loops       []loop
	err         error
}

func (s *session) newContest() *contest { return &contest{session: s, rounds: s.rounds, rows: s.rows} }

// enter adds the loop that prepare makes, unless the flags leave it out or this machine lacks what it needs.
func (c *contest) enter(row, column string, prepare func() (loop, error)) {
	if !c.rows.allows(row) || !c.columns.allows(column) {
		return
	}
	l, err := prepare()
	if err == nil {
		c.entries, c.loops = append(c.entries, entry{row, column}), append(c.loops, l)
	} else if err = c.excuse(column, err); err != nil && c.err == nil {
		c.err = fmt.Errorf("%s, %s: %w", row, column, err)
	}
}

// run returns each entry's best time for one operation.
func (c *contest) run() (timings, error) {
	if c.err != nil {
		return nil, c.err
	}
	if c.hold > 0 {
		return c.profiled(c.holdEach)
	}
	return c.profiled(c.alternate)
}

func (c *contest) alternate() (timings, error) {
	best := timings{}
	counts := make([]int, len(c.loops))
	for round := range c.rounds + 1 {
		for i, e := range c.entries {
			var err error
			var took time.Duration
			if round == 0 {
				counts[i], err = calibrate(c.loops[i], c.slice)
				best[e] = math.Inf(1)
			} else {
				took, err = c.measure(c.loops[i], counts[i])
				best[e] = min(best[e], float64(took)/float64(counts[i]))
			}
			if err != nil {
				return nil, fmt.Errorf("%s, %s: %w", e.row, e.column, err)
			}
		}
	}
	return best, nil
}

// measure runs l once before it counts. After the thread has slept, as it does in Linux's
// test runs, the processor takes milliseconds to run each piece of code at full speed.
func (c *contest) measure(l loop, n int) (time.Duration, error) {
	if !c.selfWarming {
		if _, err := l(n); err != nil {
			return 0, err
		}
	}
	return l(n)
}

// calibrate warms a loop up, and returns how many operations fill a slice of time.
func calibrate(l loop, slice time.Duration) (int, error) {
	fastest := math.Inf(1)
	for n, tries := 1, 0; ; tries++ {
		took, err := l(n)
		if err != nil {
			return 0, err
		}
		// An interruption can only make it seem slower.
		fastest = min(fastest, float64(max(took, 100))/float64(n))
		enough := int(min(float64(slice)/fastest, 1e8)) + 1
		if tries > 0 && enough <= 10*n {
			return enough, nil
		}
		n = min(enough, 100*n)
	}
}

// timings are in nanoseconds.
type timings map[entry]float64

func (t timings) of(row, column string) float64 {
	if ns, ok := t[entry{row, column}]; ok {
		return ns
	}
	return missing
}

// geometricMean leaves out what is missing.
func geometricMean(values []float64) float64 {
	var sum, count float64
	for _, v := range values {
		if !math.IsNaN(v) {
			sum, count = sum+math.Log(v), count+1
		}
	}
	return math.Exp(sum / count)
}

// worst returns the highest of the values that are not missing.
func worst(values []float64) float64 {
	highest := missing
	for _, v := range values {
		if math.IsNaN(highest) || v > highest {
			highest = v
		}
	}
	return highest
}
