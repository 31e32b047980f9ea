package proof

import (
	"cmp"
	"math"
	"slices"
)

// A checkpoint is a state saved where paths meet. Once every path from it has
// been proved safe, it covers any later state that agrees with it on the entries
// that those proofs needed.
//
// To learn which those are, each value carries the set of entries that it was
// computed from. Whatever relies on a value calls need, which marks them, and
// then the entries of earlier checkpoints that they were computed from in turn.
type checkpoint struct {
	snapshot
	needed sources
	parent *checkpoint // the one before it on its path, to which its entries' sources refer

	site    *site
	earlier *checkpoint // the open one before it at its site
	level   int         // its index in open

	// A path may end by closing a loop, at a checkpoint whose needs are still growing.
	// That one passes them on to its followers. Checkpoints in the loop then wait,
	// unfinished, for the one at level loopsTo.
	followers []follower
	loopsTo   int
	waiting   []*checkpoint
	finished  bool
	continued bool // the search has moved on from the way out of its loop to the next iteration
}

// A follower is a state that an unfinished checkpoint covered.
type follower struct {
	parent *checkpoint
	from   []sources // for each entry of that checkpoint
}

// A site is an instruction, reached through one chain of calls.
type site struct {
	open       *checkpoint   // the latest on the current path
	unfinished []*checkpoint // off the path, but waiting for a loop
	proved     []candidate   // the most recently useful last
}

type pruner struct {
	sites map[[2]int32]*site
	open  []*checkpoint // on the current path
	saved int           // entries in checkpoints

	savedAt, forkedAt int // the steps of the last checkpoint, and of the last fork or return to one

	links     []link
	differing *entry // what made the last comparison fail, if an entry did
}

const (
	// A checkpoint pays only if it saves more steps than it costs, and another path can
	// reach it. Deep in a loop that makes no choices, few can.
	denseSpacing, sparseSpacing = 6, 200
	nearFork                    = 100
	// maxPerSite bounds the comparisons at each arrival.
	maxPerSite = 64
)

func (p *pruner) last() *checkpoint {
	if len(p.open) == 0 {
		return nil
	}
	return p.open[len(p.open)-1]
}

// need records that the proof relies on what is known of v.
func (p *pruner) need(v *value) {
	if !v.from.empty() {
		p.last().need(v.from)
	}
}

func (c *checkpoint) need(entries sources) {
	for ; c != nil; c = c.parent {
		added := entries.without(c.needed)
		if added.empty() {
			return
		}
		c.needed, entries = c.needed.with(added), sources{}
		for i := range c.entries {
			if added.has(i) {
				entries = entries.with(c.entries[i].from)
			}
		}
		for _, f := range c.followers {
			f.need(added)
		}
	}
}

func (f follower) need(entries sources) {
	var own sources
	for i, from := range f.from {
		if entries.has(i) {
			own = own.with(from)
		}
	}
	f.parent.need(own)
}

func (p *prover) site() *site {
	key := [2]int32{p.top.chain, p.pc}
	s := p.sites[key]
	if s == nil {
		s = &site{}
		p.sites[key] = s
	}
	return s
}

// arriveAtJoin ends the path if it is covered, and otherwise may save it.
func (p *prover) arriveAtJoin() *Refusal {
	s := p.site()
	if p.prune(s) {
		return nil
	}
	if s.open != nil && s.open.iterations == p.iterations && p.same(&s.open.snapshot) {
		return p.endlessLoop()
	}
	spacing := sparseSpacing
	if len(p.pending) > 0 && (s.open == nil || p.steps-p.forkedAt < nearFork) {
		spacing = denseSpacing
	}
	if p.steps-p.savedAt >= cmp.Or(p.options.spacing, spacing) {
		p.checkpoint(s)
	}
	return nil
}

// prune ends the path if a checkpoint that has left the path covers it.
func (p *prover) prune(s *site) bool {
	for i := len(s.proved) - 1; i >= 0; i-- {
		if s.proved[i].rulesOut(&p.state) {
			continue
		}
		c := s.proved[i]
		if p.differing = nil; !p.covered(&c.snapshot) {
			s.proved[i].remember(p.differing)
			continue
		}
		var needed sources
		for j := range c.entries {
			needed = needed.with(p.counterpartSources(&c.entries[j]))
		}
		p.last().need(needed)
		copy(s.proved[i:], s.proved[i+1:])
		s.proved[len(s.proved)-1] = c
		p.logf("at instruction %d: covered by a path that is proved safe", p.code[p.pc].index)
		p.done = true
		return true
	}
	for _, c := range slices.Backward(s.unfinished[max(0, len(s.unfinished)-maxPerSite):]) {
		if !c.finished && p.closeLoop(c) {
			return true
		}
	}
	return false
}

// counterpartSources returns the sources of the value that takes the place of e, if e asks anything of it.
func (p *prover) counterpartSources(e *entry) sources {
	if v := p.cell(e.place); v != nil && !e.isBlank() && !e.isUnknown() && !e.is(onlyKind) {
		return v.from
	}
	return sources{}
}

// checkpoint saves the current state, and reports false if memory is short.
func (p *prover) checkpoint(s *site) bool {
	size := p.size()
	if p.saved+size+checkpointWeight > maxSaved {
		return false
	}
	c := &checkpoint{parent: p.last(), site: s, earlier: s.open, level: len(p.open), loopsTo: math.MaxInt}
	c.frames, c.entries = make([]frameHeader, 0, len(p.frames)), make([]entry, 0, size)
	p.save(&c.snapshot)
	for i := range c.entries {
		p.cell(c.entries[i].place).from = source(i)
	}
	s.open, p.open = c, append(p.open, c)
	p.saved, p.savedAt = p.saved+c.weight(), p.steps
	return true
}

// checkpointWeight is the size of a checkpoint without its entries, in entries.
const checkpointWeight = 4

func (c *checkpoint) weight() int { return len(c.entries) + checkpointWeight }

// closeDownTo takes checkpoints off the path until n are left. All paths from them have ended.
func (p *prover) closeDownTo(n int) {
	for len(p.open) > n {
		c := p.last()
		p.open, c.site.open = p.open[:c.level], c.earlier
		if c.loopsTo < c.level {
			head := p.open[c.loopsTo]
			c.parent.loopsTo = min(c.parent.loopsTo, c.loopsTo)
			for _, w := range c.waiting {
				w.loopsTo = c.loopsTo
			}
			head.waiting, c.waiting = append(append(head.waiting, c.waiting...), c), nil
			c.site.unfinished = append(c.site.unfinished, c)
			continue
		}
		for _, w := range c.waiting {
			p.finish(w)
		}
		for _, w := range c.waiting {
			// Loops nest, so those of the innermost are the last at their sites.
			list := w.site.unfinished
			for len(list) > 0 && list[len(list)-1].finished {
				list = list[:len(list)-1]
			}
			w.site.unfinished = list
		}
		p.finish(c)
	}
}

// finish offers c to later paths, with only what they must agree on.
func (p *prover) finish(c *checkpoint) {
	p.saved -= c.weight()
	if p.options.Claim != nil {
		c.needed = sources{math.MaxUint64, math.MaxUint64}
	}
	kept := 0
	for i := range c.entries {
		e := &c.entries[i]
		if e.isBlank() || !c.needed.has(i) && int(e.cell) >= lengthCell {
			continue
		}
		if !c.needed.has(i) {
			e.traits |= onlyKind
		}
		c.entries[kept] = *e
		kept++
	}
	c.entries = slices.Clone(c.entries[:kept])
	c.parent, c.earlier, c.followers, c.waiting, c.finished = nil, nil, nil, nil, true
	p.saved += c.weight()
	s := c.site
	if len(s.proved) == maxPerSite {
		p.saved -= s.proved[0].weight()
		s.proved = slices.Delete(s.proved, 0, 1)
	}
	s.proved = append(s.proved, candidate{checkpoint: c})
}
