package regalloc

import "github.com/bpfvm/bpfvm/internal/engine/compiler/ir"

// This file is how registers are filled and emptied within a block.

func (a *allocator) regOf(v *ir.Value) (Reg, bool) {
	r := a.info[v.ID].reg
	return r, a.holds[r] == v
}

// regsOf returns the registers that hold any of values.
func (a *allocator) regsOf(values []*ir.Value) (regs Set) {
	for _, v := range values {
		if r, ok := a.regOf(v); ok {
			regs |= 1 << r
		}
	}
	return regs
}

// find is regOf for any point but the current one.
func (s *registers) find(v *ir.Value) (Reg, bool) {
	for r := range s.used.All {
		if s.holds[r] == v {
			return r, true
		}
	}
	return 0, false
}

// snapshot returns a copy of what the registers hold now.
func (a *allocator) snapshot() *registers {
	last := len(a.discarded) - 1
	if last < 0 {
		return new(a.registers)
	}
	s := a.discarded[last]
	*s, a.discarded = a.registers, a.discarded[:last]
	return s
}

// discard gives up a snapshot that no edge needs any more.
func (a *allocator) discard(s **registers) { a.discarded, *s = append(a.discarded, *s), nil }

func (a *allocator) assign(r Reg, v *ir.Value, saved bool) {
	a.holds[r], a.info[v.ID].reg = v, r
	if a.used |= 1 << r; saved {
		a.saved |= 1 << r
	}
}

// free returns the usable registers that hold nothing.
func (a *allocator) free() Set { return a.usable &^ a.used }

func (s *registers) release(r Reg) {
	s.holds[r], s.used, s.saved = nil, s.used&^(1<<r), s.saved&^(1<<r)
}

// evict frees r without losing its value.
func (a *allocator) evict(r Reg) {
	if v := a.holds[r]; !a.saved.Has(r) && v.Op != ir.Materialize {
		a.move(a.slotOf(v), Loc(r), nil)
	}
	a.release(r)
}

func (a *allocator) move(to, from Loc, floating *ir.Value) {
	a.insts = append(a.insts, Inst{IsMove: true, Args: [4]Loc{to, from}, Value: floating})
}

// outside returns where a live value is when it is in no register.
func (a *allocator) outside(v *ir.Value) (_ Loc, floating *ir.Value) {
	switch {
	case v.Op.IsFloating():
		return Inline, v
	case v.Op == ir.Materialize:
		return Inline, v.Args[0]
	}
	return a.slotOf(v), nil
}

// load returns the register that holds v, putting it in one that is not forbidden if need be.
func (a *allocator) load(v *ir.Value, forbidden Set) Reg {
	r, held := a.regOf(v)
	if !held {
		r = a.obtain(a.usable&^forbidden, v)
		from, floating := a.outside(v)
		a.move(Loc(r), from, floating)
		a.assign(r, v, floating == nil)
	}
	return r
}

// obtain returns an empty register among those allowed, for v if it is not nil.
func (a *allocator) obtain(allowed Set, v *ir.Value) Reg {
	if free := allowed &^ a.used; free != 0 {
		return a.choose(free, v)
	}
	victim, furthest := Reg(0), int64(-1)
	for r := range allowed.All {
		distance := a.distance(a.holds[r], a.block, a.now)
		if a.saved.Has(r) || a.holds[r].Op == ir.Materialize {
			distance *= 2 // it needs no store
		}
		if distance > furthest {
			victim, furthest = r, distance
		}
	}
	a.evict(victim)
	return victim
}

// choose picks the candidate that is least likely to need a move later.
func (a *allocator) choose(candidates Set, v *ir.Value) Reg {
	if v != nil {
		if home := a.familyOf(v).home; home&candidates != 0 {
			return home.first()
		}
	}
	if spare := candidates &^ a.homes; spare != 0 {
		return spare.first()
	}
	return candidates.first()
}

// settleHome makes r the register that v's family prefers, unless it has one.
func (a *allocator) settleHome(v *ir.Value, r Reg) {
	if family := a.familyOf(v); family.home == 0 {
		family.home = 1 << r
	}
}
