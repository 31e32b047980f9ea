package ir

import "slices"

// Tidy removes what cannot run, is not used or merges nothing, and brings the analyses up to date.
func (f *Func) Tidy() {
	if f.Analyze(); f.expectsTrivialPhis {
		f.removeTrivialPhis() // which saves sweeping twice
	}
	if f.RemoveDead(); f.sweep.sawTrivialPhi {
		f.removeTrivialPhis()
		f.RemoveDead()
	}
}

// Has reports whether the function had any of ops at the last RemoveDead.
func (f *Func) Has(ops ...Op) bool {
	return slices.ContainsFunc(ops, func(op Op) bool { return f.present&op.bit() != 0 })
}

// A sweep is the state of RemoveDead. It is kept for its memory.
type sweep struct {
	// late holds uses that were found after their value had been passed.
	late []*Value
	// doubtful holds the lists that have a value with no use so far.
	doubtful      []*[]*Value
	sawTrivialPhi bool
}

// RemoveDead resolves copies, deletes the values that no effect depends on, and counts
// uses. It numbers the values afresh, to keep tables by ID small. The graph must be analysed.
//
// It makes one walk, because on a large function each costs a trip to memory for
// every value. Going backwards, it meets uses before their value, except around a
// cycle. Until it reaches a value, it counts Uses down from zero.
func (f *Func) RemoveDead() {
	s := &f.sweep
	s.doubtful, s.sawTrivialPhi = s.doubtful[:0], false
	f.numValues, f.lastID, f.present = 0, 0, 0
	for i := len(f.Blocks) - 1; i >= 0; i-- {
		b := f.Blocks[i]
		f.number(b.End)
		s.use(b.End)
		f.sweepList(&b.Values)
		f.sweepList(&b.Phis)
	}
	for _, v := range f.floating {
		v.Uses = max(-v.Uses, 0)
		f.number(v)
	}
	for len(s.late) > 0 {
		v := s.late[len(s.late)-1]
		if s.late = s.late[:len(s.late)-1]; v.isDead() && v.Block != nil {
			f.number(v)
			v.Resolve()
			s.late, s.sawTrivialPhi = append(s.late, v.Args...), s.sawTrivialPhi || v.onlyArgument() != nil
		}
		v.Uses++
	}
	for _, list := range s.doubtful {
		*list = slices.DeleteFunc(*list, (*Value).isDead)
	}
}

func (v *Value) isDead() bool { return v.Uses == 0 && !v.Op.HasEffect() }

func (f *Func) sweepList(list *[]*Value) {
	s, values, doubt := &f.sweep, *list, false
	for i := len(values) - 1; i >= 0; i-- {
		v := values[i]
		if v.Uses = max(-v.Uses, 0); v.isDead() {
			doubt = true
			continue
		}
		if f.number(v); v.Op == Phi {
			s.usePhi(v)
		} else {
			s.use(v)
		}
	}
	if doubt {
		s.doubtful = append(s.doubtful, list)
	}
}

func (f *Func) number(v *Value) {
	f.present |= v.Op.bit()
	f.identify(v)
}

func (*sweep) use(v *Value) {
	for i, arg := range v.Args {
		if arg.Op == Copy {
			arg = arg.Resolved()
			v.Args[i] = arg
		}
		arg.Uses = min(arg.Uses, 0) - 1
	}
}

func (s *sweep) usePhi(phi *Value) {
	phi.Resolve()
	for i, arg := range phi.Args {
		if b := phi.Block; b.Preds[i].Retreats(b) {
			s.late = append(s.late, arg)
		} else {
			arg.Uses = min(arg.Uses, 0) - 1
		}
	}
	s.sawTrivialPhi = s.sawTrivialPhi || phi.onlyArgument() != nil
}

// removeTrivialPhis replaces each phi that merges only one value, and perhaps
// itself. One round is needed for each level of nesting; past a few, a phi that
// is left costs only a move.
func (f *Func) removeTrivialPhis() {
	const rounds = 12
	f.expectsTrivialPhis = false
	for round, again := 0, true; again && round < rounds; round++ {
		again = false
		cyclic := false
		for _, b := range f.Blocks {
			cyclic = cyclic || len(b.Phis) > 0 && b.StartsCycle()
			for _, phi := range b.Phis {
				if only := phi.onlyArgument(); only != nil {
					phi.Replace(only)
					again = cyclic
				}
			}
		}
	}
}

// onlyArgument returns the one value that v merges, if it is such a phi.
func (v *Value) onlyArgument() (only *Value) {
	if v.Op != Phi {
		return nil
	}
	for _, arg := range v.Args {
		if arg = arg.Resolved(); arg != v && arg != only {
			if only != nil {
				return nil
			}
			only = arg
		}
	}
	return only
}
