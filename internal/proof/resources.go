package proof

import (
	"fmt"
	"math/bits"
	"slices"
)

// acquire makes v the owner of a new reference.
func (p *prover) acquire(v *value) *Refusal {
	free := bits.TrailingZeros16(^p.holds)
	if free == maxHeld {
		refusal := Refuse("release each before acquiring the next", "more than %d references are held at once", maxHeld)
		refusal.Verdict = TooComplex
		return refusal
	}
	p.holds, p.held[free], v.ref = p.holds|1<<free, reference{p.pc, v.region}, uint8(free+1)
	if v.is(maybeNull) {
		v.traits |= owner
	}
	if v.kind == Dynptr {
		for other := range p.values() {
			if other.kind == Dynptr && other.id == v.id {
				other.ref = v.ref
			}
		}
	}
	return nil
}

// release ends a reference, and with it every pointer that lives by it.
func (p *prover) release(ref uint8) {
	p.holds &^= 1 << (ref - 1)
	for v := range p.values() {
		if v.ref == ref {
			p.lose(v, released)
		}
	}
}

// checkNothingHeld refuses a way out of the program that would leave something held.
// The refusal is placed where that was acquired.
func (p *prover) checkNothingHeld(exit string) *Refusal {
	var refusal *Refusal
	var acquired int32
	switch {
	case p.lock.taken != 0:
		acquired = p.lock.taken - 1
		refusal = Refuse("call bpf_spin_unlock on every path", "%s with this spin lock still held", exit)
	case p.holds != 0:
		l := p.held[bits.TrailingZeros16(p.holds)]
		acquired = l.pc
		t := p.types[l.region]
		refusal = Refuse("pass it to "+t.ReleasedBy+" on every path that has it", "%s is acquired here, and %s without releasing it", t.Name, exit)
	default:
		return nil
	}
	refusal.Notes = []string{"the path ends at " + p.cite(p.pc)}
	p.pc = acquired
	return refusal
}

// pointsTo reports whether v, which is Memory, is the address of a reserved part of some kind.
func (p *prover) pointsTo(v *value, kind ArgKind) bool {
	return v.isConst() && slices.ContainsFunc(p.typeOf(v).Reserved, func(r Reserved) bool {
		return r.For == kind && v.SMin()+int64(v.offset) == int64(r.Offset)
	})
}

func (p *prover) checkTimer(call *helperCall, v *value) *Refusal {
	if v.kind != Memory || !p.pointsTo(v, ArgTimer) || p.typeOf(v).Owner == nil {
		return p.wrongKind(v, "a timer", "pass the address of a struct bpf_timer in a map's value")
	}
	call.timerMap = p.typeOf(v).Owner
	return nil
}

// handleTimer has a function proved on its own, as the handler of a timer in a map.
func (p *prover) handleTimer(number int32, m *Type) *Refusal {
	f := p.functions[number]
	switch {
	case f.timerMap == nil && number != 0:
		f.timerMap, p.roots = m, append(p.roots, number)
	case f.timerMap != m:
		return NotModelled("give each map's timers a function of their own", "%s is used in more than one way", f.name)
	}
	return nil
}

func (p *prover) checkLock(call *helperCall, v *value) *Refusal {
	const fix = "pass the address of a struct bpf_spin_lock in a map's value or a global"
	if v.kind != Memory {
		return p.wrongKind(v, "a spin lock", fix)
	}
	var refusal *Refusal
	switch {
	case !p.pointsTo(v, ArgLock):
		return Refuse(fix, "there is no spin lock at offset %s of %s", offsetRange(v, 0), p.typeOf(v).Name)
	case call.Effects&Locks != 0 && p.lock.taken == 0:
		p.lock = lock{p.pc + 1, v.region, v.id}
		return nil
	case call.Effects&Locks != 0:
		refusal = Refuse("unlock the first before taking the second", "a spin lock is held already")
	case p.lock.taken == 0:
		return Refuse("unlock only on paths that have locked", "no spin lock is held")
	case p.lock.region != v.region || p.lock.id != v.id:
		refusal = Refuse("unlock through the same pointer that was locked", "it is not the spin lock that is held")
	default:
		p.lock = lock{}
		return nil
	}
	refusal.Notes = []string{"that lock was taken at " + p.cite(p.lock.taken-1)}
	return refusal
}

// checkOpaque checks a dynptr or an iterator, which lives on the stack and belongs to its helpers.
func (p *prover) checkOpaque(call *helperCall, arg *Arg, v *value) *Refusal {
	kind, name, a := Iterator, "an iterator", access{size: 8, write: true}
	if arg.Kind == ArgDynptr {
		kind, name, a.size = Dynptr, "a dynptr", 16
	}
	if v.kind != Stack || !v.isConst() {
		return p.wrongKind(v, fmt.Sprintf("the address of %s on the stack", name), "declare it as a local variable")
	}
	if refusal := p.checkStack(v, a); refusal != nil {
		return refusal
	}
	if refusal := p.checkAlignment(v, access{size: 8, write: true}); refusal != nil {
		return refusal
	}
	first, _ := reach(v, a)
	f, n := &p.frames[v.region], int(first/8)
	if arg.Flags&Creates != 0 {
		if refusal := p.overwriteStack(v, a); refusal != nil {
			return refusal
		}
		call.created = f.setSlot(n)
		*call.created = value{kind: kind, width: 8, region: p.regionOf(arg.Type), id: p.newID(), born: p.pc + 1}
		if kind == Dynptr {
			*f.setSlot(n + 1) = *call.created
			f.slot(n + 1).traits = tail
		}
		return nil
	}
	slot := f.slot(n)
	if p.need(slot); slot.kind != kind || slot.is(tail) {
		return Refuse("initialise it with its helper first, and do not use it after releasing it", "it is not %s that is in use", name)
	}
	if refusal := arg.check(p.typeOf(slot)); refusal != nil {
		return refusal
	}
	call.iterator, call.ref = slot, slot.ref
	if arg.Flags&Releases != 0 {
		call.released = slot.ref
	}
	return nil
}
