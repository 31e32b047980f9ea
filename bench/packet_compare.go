package main

import (
	"fmt"
)

// The columns of a comparison, besides linuxJIT.
const single, batched = "single", "batch"

// A comparison times cases with one call for each packet, in batches, and in Linux.
type comparison struct {
	*contest
	allocations map[string]float64
	paths       map[string]path
}

func (s *session) newComparison() *comparison {
	return &comparison{s.newContest(), map[string]float64{}, map[string]path{}}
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
		names, c.paths[p.name] = append(names, p.name), both.path
		if c.allocations[p.name], err = both.ours.allocations(); err != nil {
			return nil, fmt.Errorf("%s: %w", p.name, err)
		}
		c.enter(p.name, single, func() (loop, error) { return both.ours.singleLoop(0) })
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
		t.add(name, figure(one), figure(many), whole(theirs), ratio(one/theirs), ratio(many/theirs), whole(c.allocations[name]))
	}
	if means && len(names) > 1 {
		t.add("**Geometric mean**", absent, absent, absent, ratio(geometricMean(singles)), ratio(geometricMean(batches)), absent)
		t.add("**Worst**", absent, absent, absent, ratio(worst(singles)), ratio(worst(batches)), absent)
	}
	return t
}
