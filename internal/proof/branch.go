package proof

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// branch follows a conditional jump. If it can go either way, the jump is left for later.
func (p *prover) branch(ins *instruction) *Refusal {
	var immediate value
	a, refusal := p.read(ins.dst)
	if refusal != nil {
		return refusal
	}
	b, refusal := p.operand(ins, &immediate)
	if refusal != nil {
		return refusal
	}
	if !numeric(ins, a, b) {
		p.need(a)
		p.need(b)
		if taken, known := p.pointerOutcome(ins, a, b); known {
			p.decide(ins, taken, true)
			return nil
		}
		if refusal := p.fork(); refusal != nil {
			return refusal
		}
		p.assume(ins, false)
		return nil
	}
	if a.kind == Input {
		p.need(a)
		p.need(b)
	}
	x, y, canFall := bounds.Assume(condition(ins, a), ins.width, a.Range, b.Range, false)
	canJump := !canFall
	if canFall && (!a.isConst() || !b.isConst()) {
		_, _, canJump = bounds.Assume(condition(ins, a), ins.width, a.Range, b.Range, true)
	}
	if canFall != canJump {
		p.need(a)
		p.need(b)
		p.learnLength(ins, canJump, a, b)
		p.decide(ins, canJump, true)
		return nil
	}
	if refusal := p.fork(); refusal != nil {
		return refusal
	}
	p.refineBoth(ins, false, a, b, x, y)
	return nil
}

// numeric reports whether a comparison is one of the operands' Ranges.
func numeric(ins *instruction, a, b *value) bool {
	return a.kind == Number && b.kind == Number || inputsComparable(ins, a, b)
}

// condition returns the test to apply to the operands' Ranges. Offsets from one address compare as signed.
func condition(ins *instruction, a *value) isa.Op {
	if a.kind == Input && isUnsignedOrder(ins.op) {
		return ins.op - isa.JumpGt + isa.JumpSGt
	}
	return ins.op
}

// assume takes one way out of a jump that can go either way.
func (p *prover) assume(ins *instruction, taken bool) {
	var immediate value
	a := p.register(ins.dst)
	b, _ := p.operand(ins, &immediate)
	switch {
	case numeric(ins, a, b):
		x, y, _ := bounds.Assume(condition(ins, a), ins.width, a.Range, b.Range, taken)
		p.refineBoth(ins, taken, a, b, x, y)
		return
	case ins.width != isa.Width64:
	case ins.op != isa.JumpEq && ins.op != isa.JumpNe:
		p.learnPacket(ins.op, taken, a, b)
	case a.is(maybeNull) && b.isZero() && (!ins.hasSrc || p.target.Exact):
		p.resolveNull(a, taken == (ins.op == isa.JumpEq))
	case taken == (ins.op == isa.JumpNe) || !a.isPointer() || !b.isPointer():
	case a.is(maybeNull) && p.neverNull(b):
		p.resolveNull(a, false)
	case b.is(maybeNull) && p.neverNull(a):
		p.resolveNull(b, false)
	}
	p.decide(ins, taken, false)
}

func (p *prover) refineBoth(ins *instruction, taken bool, a, b *value, x, y bounds.Range) {
	because := a.from.with(b.from)
	p.refine(a, x, because)
	if ins.hasSrc {
		p.refine(b, y, because)
	}
	p.learnLength(ins, taken, a, b)
	p.decide(ins, taken, false)
}

// refine narrows v to r, and its copies with it.
func (p *prover) refine(v *value, r bounds.Range, because sources) {
	if r == v.Range {
		return
	}
	before := v.Range
	v.Range, v.from, v.checked = r, v.from.with(because), p.pc+1
	if v.id == 0 {
		return
	}
	for other := range p.values() {
		if other.id != v.id || other == v || !other.linkable() {
			continue
		}
		narrowed, ok := r, true
		if other.offset != v.offset {
			narrowed = bounds.ALU(isa.Add, isa.Width64, r, bounds.Const(uint64(other.offset)-uint64(v.offset)))
		}
		if other.offset != v.offset || other.Range != before {
			narrowed, ok = narrowed.Intersect(other.Range)
		}
		if ok {
			other.Range, other.from, other.checked = narrowed, other.from.with(v.from), p.pc+1
		}
	}
}

// pointerOutcome returns which way a comparison that involves a pointer goes, if that is known.
func (p *prover) pointerOutcome(ins *instruction, a, b *value) (taken, known bool) {
	if ins.width != isa.Width64 {
		return false, false
	}
	if ins.op != isa.JumpEq && ins.op != isa.JumpNe {
		return packetOutcome(ins.op, a, b)
	}
	return ins.op == isa.JumpNe, b.isZero() && p.neverNull(a) || a.isZero() && p.neverNull(b)
}

// neverNull reports whether v is a pointer that cannot be 0.
func (p *prover) neverNull(v *value) bool {
	switch v.kind {
	case Object:
		// One that was read from the kernel's memory can be null, although reading through it is safe.
		return !v.is(maybeNull) && !p.typeOf(v).Movable
	case Input:
		return v.bounded() && v.SMin() >= 0
	case Memory, Stack, MapHandle, Function:
		return !v.is(maybeNull) && v.bounded()
	}
	return false
}

// resolveNull settles whether v and its copies are null.
func (p *prover) resolveNull(v *value, null bool) {
	id := v.id
	if null && v.is(owner) {
		p.holds &^= 1 << (v.ref - 1) // nothing was acquired
	}
	for other := range p.values() {
		switch {
		case other.id != id || !other.isPointer():
		case null:
			*other = value{kind: Number, lost: wasNull, from: other.from, width: other.width, born: other.born, checked: p.pc + 1}
		default:
			other.traits &^= maybeNull | owner
			// The id still tells which value a lock is in.
			if other.kind != Memory || len(p.typeOf(other).Reserved) == 0 {
				other.id = 0
			}
		}
	}
}
