package main

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/bpfvm/bpfvm"
)

// The columns of a comparison, besides linuxJIT.
const single, batched = "single", "batch"

// An outcome is what one run of a packet program gives.
type outcome struct {
	verdict uint32
	packet  []byte
}

func (o outcome) equal(p outcome) bool {
	return o.verdict == p.verdict && bytes.Equal(o.packet, p.packet)
}
func (o outcome) String() string { return fmt.Sprintf("verdict %d and packet %x", o.verdict, o.packet) }

// A pair is one case on both sides. Linux's is nil if it is unwanted or unavailable.
type pair struct {
	ours   *bpfvmCase
	theirs *linuxCase
}

// prepare loads a case on both sides with default options, and checks that they agree.
func (s *session) prepare(p packetCase) (both pair, err error) {
	if both.ours, err = p.load(s, bpfvm.Auto); err != nil {
		return pair{}, err
	}
	if s.wants(linuxJIT) {
		both.theirs, err = p.loadInLinux(s)
		if err = s.excuse(linuxJIT, err); err != nil {
			return pair{}, err
		}
	}
	return both, both.check()
}

// check compares the first run, which finds the maps cold, then a later one, then a batch.
func (p pair) check() error {
	runner, err := p.ours.newRunner(0)
	if err != nil {
		return err
	}
	var got outcome
	for _, which := range []string{"first", "second"} {
		result, err := runner.one(p.ours.newInput())
		if err != nil {
			return err
		}
		got = outcome{uint32(result.Value), slices.Clone(result.Data)}
		want := outcome{p.ours.verdict, got.packet}
		if p.theirs != nil {
			if want, err = p.theirs.run(); err != nil {
				return err
			}
		}
		if !got.equal(want) || got.verdict != p.ours.verdict {
			return fmt.Errorf("the %s run gives %v, but should give %v, and the case expects verdict %d", which, got, want, p.ours.verdict)
		}
	}
	results, err := runner.batch(p.ours.newBatch())
	if err != nil {
		return err
	}
	if len(results) != batchSize {
		return fmt.Errorf("a batch of %d gives %d results", batchSize, len(results))
	}
	for i, result := range results {
		if each := (outcome{uint32(result.Value), result.Data}); !each.equal(got) {
			return fmt.Errorf("packet %d of a batch gives %v, but should give %v", i, each, got)
		}
	}
	// Neither side restores the packet between timed runs, so each run must find what the last one did.
	again := p.ours.newInput()
	for range 2 {
		result, err := runner.one(again)
		if err != nil {
			return err
		}
		if next := (outcome{uint32(result.Value), result.Data}); !next.equal(got) || len(next.packet) != len(p.ours.packet) {
			return fmt.Errorf("a run on the last one's packet gives %v, but should give %v", next, got)
		}
	}
	return nil
}

// A comparison times cases with one call for each packet, in batches, and in Linux.
type comparison struct {
	*contest
	allocations map[string]float64
}

func (s *session) newComparison() *comparison {
	return &comparison{s.newContest(), map[string]float64{}}
}

// add enters the cases that are wanted and available, and returns their names.
func (c *comparison) add(cases ...packetCase) (names []string, err error) {
	for _, p := range cases {
		if !c.rows.allows(p.name) {
			continue
		}
		both, err := c.prepare(p)
		if err != nil {
			if err = c.excuse(p.name, err); err != nil {
				return nil, fmt.Errorf("%s: %w", p.name, err)
			}
			continue
		}
		names = append(names, p.name)
		c.enter(p.name, single, func() (loop, error) {
			l, err := both.ours.singleLoop(0)
			// Reading a ring allocates, though the run does not.
			if err == nil && p.ring == "" {
				c.allocations[p.name] = allocationsOf(l)
			}
			return l, err
		})
		c.enter(p.name, batched, both.ours.batchLoop)
		if both.theirs != nil {
			c.enter(p.name, linuxJIT, func() (loop, error) { return both.theirs.loop(), nil })
		}
	}
	return names, nil
}

// table shows the time for each packet of the rows named, and then their means if wanted.
func (c *comparison) table(title string, names []string, ns timings, means bool) table {
	t := table{{title, single, batched, linuxJIT, single + " / " + linuxJIT, batched + " / " + linuxJIT, "allocations"}}
	var singles, batches []float64
	for _, name := range names {
		one, many, theirs := ns.of(name, single), ns.of(name, batched)/batchSize, ns.of(name, linuxJIT)
		singles, batches = append(singles, one/theirs), append(batches, many/theirs)
		allocations, ok := c.allocations[name]
		if !ok {
			allocations = missing
		}
		t.add(name, figure(one), figure(many), whole(theirs), ratio(one/theirs), ratio(many/theirs), whole(allocations))
	}
	if means && len(names) > 1 {
		t.add("**Geometric mean**", absent, absent, absent, ratio(geometricMean(singles)), ratio(geometricMean(batches)), absent)
		t.add("**Worst**", absent, absent, absent, ratio(worst(singles)), ratio(worst(batches)), absent)
	}
	return t
}
