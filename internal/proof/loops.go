package proof

import (
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// Most loops are proved by following every iteration. Those that the platform ends
// (may_goto, iterators, and helpers that call back) need only a state that covers
// all later iterations. This file finds one.

// maxEarlierIterations bounds how far back a loop's head looks for such a state.
const maxEarlierIterations = 8

// repeats reports whether ins is the head of a loop that the platform ends.
func (ins *instruction) repeats() bool {
	return ins.op == isa.MayGoto || ins.contract != nil && (ins.contract.Callback != nil || ins.contract.Derived == NextItem)
}

// arriveAtLoop ends the path if an earlier iteration covers it. Otherwise it forgets
// what the loop changes and the proof has not needed, and saves the state.
func (p *prover) arriveAtLoop(ins *instruction) *Refusal {
	if ins.contract != nil && ins.contract.Callback != nil && p.top.calling == 0 {
		p.top.calling, p.top.rounds = int32(p.steps), 0
	}
	s := p.site()
	if p.prune(s) {
		return nil
	}
	var previous *checkpoint
	for c, n := s.open, 0; c != nil && n < maxEarlierIterations; c, n = c.earlier, n+1 {
		// A path that took the way out has used up nothing, and so could come back for ever.
		if !c.continued || !p.sameActivations(&c.snapshot) {
			continue
		}
		if p.closeLoop(c) {
			return nil
		}
		if previous == nil {
			previous = c
		}
	}
	if previous != nil {
		p.widen(previous)
	}
	if !p.checkpoint(s) {
		return p.tooComplex("its turns differ in more ways than there is memory for")
	}
	return nil
}

// sameActivations reports whether all calls and iterators of saved are still
// going on. One that has been started again has its whole allowance again.
func (p *prover) sameActivations(saved *snapshot) bool {
	for i, f := range saved.frames {
		if f.entered != p.frames[i].entered || f.calling != p.frames[i].calling {
			return false
		}
	}
	return !slices.ContainsFunc(saved.entries, func(e entry) bool {
		v := p.cell(e.place)
		return e.kind == Iterator && (v == nil || v.id != e.id)
	})
}

// closeLoop ends the path if c, which is unfinished, covers it.
func (p *prover) closeLoop(c *checkpoint) bool {
	if !p.covered(&c.snapshot) || !p.sameActivations(&c.snapshot) {
		return false
	}
	last := p.last()
	f := follower{last, make([]sources, len(c.entries))}
	for i := range c.entries {
		f.from[i] = p.counterpartSources(&c.entries[i])
	}
	c.followers = append(c.followers, f)
	p.saved += len(f.from)/8 + 1
	f.need(c.needed)
	if onPath := c.level < len(p.open) && p.open[c.level] == c; onPath {
		last.loopsTo = min(last.loopsTo, c.level)
	} else {
		last.loopsTo = min(last.loopsTo, c.loopsTo)
	}
	p.logf("at instruction %d: covered by an earlier turn of the loop", p.code[p.pc].index)
	p.done = true
	return true
}

// widen forgets the numbers that have changed since previous, unless the proof has needed them.
func (p *prover) widen(previous *checkpoint) {
	for i := range previous.entries {
		e := &previous.entries[i]
		v := p.cell(e.place)
		if v == nil || v.kind != Number || e.isPointer() || previous.needed.has(i) {
			continue
		}
		if e.kind == Nothing || e.Range != v.Range {
			p.lose(v, widened)
			if v.width != 0 {
				v.Range = anyOfSize(int(v.width))
			}
		}
	}
}
