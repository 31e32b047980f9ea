// Package counters counts how often each instruction runs and each jump is taken.
//
// Counting every instruction would be slow. The interpreter records only where
// control enters and leaves a straight run of code, and the counts are the
// running sum of that. Each machine has counters of its own, so that goroutines
// share nothing until the counts are read.
package counters

import (
	"maps"
	"slices"
	"sync"

	"github.com/bpfvm/bpfvm/internal/object"
)

// A Tally is one machine's counters, by instruction. A run holds its lock.
type Tally struct {
	sync.Mutex
	// Taken counts jumps. Each leaves the code after it, and enters at its target.
	Taken []uint64
	// Flow counts how much more often control has entered the code before an
	// instruction, by any other way, than it has left it there. It wraps around.
	Flow []uint64
}

func newTally(o *object.Object) *Tally {
	return &Tally{Taken: make([]uint64, len(o.Code)), Flow: make([]uint64, len(o.Code)+1)}
}

// Jumped counts a jump whose leaving and entering are in Flow too.
func (t *Tally) Jumped(from, to int) {
	t.Taken[from]++
	t.Flow[from+1]++
	t.Flow[to]--
}

func (t *Tally) add(other *Tally) {
	other.Lock()
	defer other.Unlock()
	for i, n := range other.Taken {
		t.Taken[i] += n
	}
	for i, n := range other.Flow {
		t.Flow[i] += n
	}
}

// A Set holds the counts of any number of objects. The zero Set is empty.
type Set struct {
	mutex sync.Mutex
	units []*Unit
}

// Opaque hides a Set from users. The root package defines its Coverage as this type.
type Opaque struct{ set Set }

// Reveal returns the Set that o hides.
func Reveal(o *Opaque) *Set { return &o.set }

// A Unit holds the counts of all the modules that have the same code.
type Unit struct {
	object *object.Object

	mutex   sync.Mutex
	loaded  []bool
	live    map[*Tally]bool
	retired *Tally
}

// Unit returns the unit for o, of which a module has loaded some instructions.
func (s *Set) Unit(o *object.Object, loaded func(index int) bool) *Unit {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	i := slices.IndexFunc(s.units, func(u *Unit) bool {
		return slices.Equal(u.object.Code, o.Code) && slices.Equal(u.object.Functions, o.Functions) && slices.Equal(u.object.Lines, o.Lines)
	})
	if i < 0 {
		i = len(s.units)
		s.units = append(s.units, &Unit{object: o, loaded: make([]bool, len(o.Code)), live: map[*Tally]bool{}, retired: newTally(o)})
	}
	u := s.units[i]
	u.mutex.Lock()
	defer u.mutex.Unlock()
	for index := range u.loaded {
		u.loaded[index] = u.loaded[index] || loaded(index)
	}
	for _, f := range o.Functions {
		if f.Added {
			clear(u.loaded[f.Start:f.End])
		}
	}
	return u
}

// NewTally returns counters for a machine. Retire them when it is gone.
func (u *Unit) NewTally() *Tally {
	t := newTally(u.object)
	u.mutex.Lock()
	defer u.mutex.Unlock()
	u.live[t] = true
	return t
}

// Retire keeps t's counts, and lets go of its memory.
func (u *Unit) Retire(t *Tally) {
	u.mutex.Lock()
	defer u.mutex.Unlock()
	u.retired.add(t)
	delete(u.live, t)
}

// Counts are those of one object, by instruction.
type Counts struct {
	*object.Object
	// Loaded tells the instructions that some module could run. The others have no counts.
	Loaded     []bool
	Ran, Taken []uint64
}

// Counts returns those of each object. It waits for the runs in progress.
func (s *Set) Counts() []Counts {
	s.mutex.Lock()
	units := s.units
	s.mutex.Unlock()
	all := make([]Counts, len(units))
	for i, u := range units {
		all[i] = u.counts()
	}
	return all
}

func (u *Unit) counts() Counts {
	sum := newTally(u.object)
	u.mutex.Lock()
	sum.add(u.retired)
	c := Counts{Object: u.object, Loaded: slices.Clone(u.loaded), Ran: make([]uint64, len(u.loaded)), Taken: sum.Taken}
	live := slices.Collect(maps.Keys(u.live))
	u.mutex.Unlock() // a run that we wait for may need a new tally, for a tail call
	for _, t := range live {
		sum.add(t)
	}
	for from, n := range sum.Taken {
		if to, _ := c.Code[from].Target(from); n > 0 {
			sum.Flow[from+1] -= n
			sum.Flow[to] += n
		}
	}
	var running uint64
	for i := range c.Ran {
		if running += sum.Flow[i]; c.Loaded[i] {
			c.Ran[i] = running
		}
	}
	return c
}
