package proof

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/isa"
)

// A plain program proves an access by comparing with r2, or with anything made
// from it. A number or an Input pointer may therefore have room: the promise that
// value + room <= length. The length itself has room 0. Whenever a value with room
// gets a higher lower bound, so does the length, which has a cell of its own.

// bounded reports whether v is far enough from overflow to reason about as an integer.
func (v *value) bounded() bool { return v.SMin() > -1<<40 && v.SMax() < 1<<40 }

// exactAt reports whether an instruction of a width sees v as the integer that it is.
func (v *value) exactAt(width isa.Width) bool {
	return v.bounded() && (width == isa.Width64 || v.UMax() <= math.MaxInt32)
}

// roomAfter returns the room of the result of a binary operation.
func roomAfter(ins *instruction, a, b *value) (int32, bool) {
	if !a.is(hasRoom) && !b.is(hasRoom) {
		return 0, false
	}
	if !ins.hasSrc && ins.width == isa.Width32 && b.SMin() < 0 && a.exactAt(isa.Width32) {
		// Compilers subtract by adding a negative constant, and round down by masking with one.
		if ins.op == isa.And || ins.op == isa.Add && a.SMin()+b.SMin() >= 0 {
			wide := *ins
			wide.width = isa.Width64
			return roomAfter(&wide, a, b)
		}
	}
	if !a.exactAt(ins.width) || !b.exactAt(ins.width) {
		return 0, false
	}
	room := int64(math.MinInt64)
	switch ins.op {
	case isa.Add:
		if a.is(hasRoom) {
			room = int64(a.room) - b.SMax()
		}
		if b.is(hasRoom) {
			room = max(room, int64(b.room)-a.SMax())
		}
	case isa.Sub:
		if a.is(hasRoom) && (ins.width == isa.Width64 || a.SMin() >= b.SMax()) {
			room = int64(a.room) + b.SMin()
		}
	case isa.And, isa.Rsh, isa.Div, isa.Mod:
		if a.is(hasRoom) && a.SMin() >= 0 {
			room = int64(a.room)
		}
		if ins.op == isa.Mod && b.is(hasRoom) && b.SMin() > 0 {
			room = max(room, int64(b.room)+1)
		}
	}
	return int32(min(room, math.MaxInt32)), room >= math.MinInt32
}

// moveInInput adds a number to an Input pointer, in either order, or subtracts one from it.
func (p *prover) moveInInput(ins *instruction, dst, src *value) {
	if ins.op == isa.Add && dst.isConst() && !src.isConst() {
		// The sum is then a copy of src, at an offset.
		constant := *dst
		p.link(src)
		*dst, src = *src, &constant
	}
	p.compute(ins, dst, src)
	dst.kind = Input
}

// inputsComparable reports whether comparing two Input pointers is comparing their offsets.
func inputsComparable(ins *instruction, a, b *value) bool {
	return a.kind == Input && b.kind == Input && ins.width == isa.Width64 && ins.op != isa.JumpSet &&
		a.bounded() && b.bounded() && min(a.SMin(), b.SMin()) >= -sandbox.Origin
}

// learnLength draws what follows for the input's length from the outcome of a comparison of a with b.
func (p *prover) learnLength(ins *instruction, holds bool, a, b *value) {
	if !a.is(hasRoom) && !b.is(hasRoom) {
		return
	}
	low, high, strict, ordered := orderOf(ins.op, holds, a, b)
	unsigned := ins.op < isa.JumpSGt && a.kind == Number
	if ordered && high.is(hasRoom) && low.exactAt(ins.width) && high.exactAt(ins.width) && (!unsigned || high.SMin() >= 0) {
		room := int64(high.room)
		if strict {
			room++
		}
		p.giveRoom(low, room, high.from)
	}
	for _, v := range [...]*value{a, b} {
		length := &p.frames[0].cells[lengthCell]
		if least := v.SMin() + int64(v.room); v.is(hasRoom) && v.bounded() && least > length.SMin() && least <= length.SMax() {
			length.Range, length.from, length.checked = bounds.Signed(least, length.SMax()), v.from, p.pc+1
		}
	}
}

// orderOf restates the outcome of a comparison as low < high, or low <= high.
func orderOf(cond isa.Op, holds bool, a, b *value) (low, high *value, strict, ok bool) {
	switch cond {
	case isa.JumpLt, isa.JumpSLt:
		low, high, strict = a, b, true
	case isa.JumpLe, isa.JumpSLe:
		low, high = a, b
	case isa.JumpGt, isa.JumpSGt:
		low, high, strict = b, a, true
	case isa.JumpGe, isa.JumpSGe:
		low, high = b, a
	default:
		return nil, nil, false, false
	}
	if !holds {
		low, high, strict = high, low, !strict
	}
	return low, high, strict, true
}

// giveRoom gives room to v and its copies.
func (p *prover) giveRoom(v *value, room int64, because sources) {
	because = because.with(v.from)
	give := func(to *value, room int64) {
		if room == int64(int32(room)) && (!to.is(hasRoom) || int32(room) > to.room) {
			to.traits, to.room, to.from, to.checked = hasRoom, int32(room), to.from.with(because), p.pc+1
		}
	}
	give(v, room)
	if v.id == 0 {
		return
	}
	for other := range p.values() {
		if other.id == v.id && other.linkable() {
			give(other, room-int64(other.offset)+int64(v.offset))
		}
	}
}

// spansInput reports whether size bytes from pointer lie in the input because size is made from its length.
func spansInput(pointer, size *value) bool {
	return pointer.kind == Input && size.kind == Number && size.is(hasRoom) && size.SMin() >= 0 &&
		pointer.SMin() >= 0 && pointer.SMax() <= int64(size.room)
}

// checkInput decides an access to the input.
func (p *prover) checkInput(pointer *value, a access) *Refusal {
	if a.write && p.target.ReadOnlyInput {
		return Refuse("copy the bytes to the stack and change them there", "%s, but the input is read-only", a.at("input", pointer))
	}
	if !pointer.bounded() {
		return p.unbounded(pointer, a, "the input")
	}
	if pointer.SMin()+a.offset < 0 {
		return Refuse(p.indexFix(pointer), "%s, which may be before its start", a.at("input", pointer))
	}
	end := a.offset + a.size
	if pointer.is(hasRoom) && end <= int64(pointer.room) {
		return nil
	}
	length := &p.frames[0].cells[lengthCell]
	if pointer.SMax()+end <= length.SMin() {
		p.need(length)
		return nil
	}
	refusal := Refuse("compare with the length first: if (offset + size > length) return 0;",
		"%s, but the input is only proved to have %s", a.at("input", pointer), byteCount(length.SMin()))
	if length.checked != 0 {
		refusal.Notes = []string{lengthChecked + p.cite(length.checked-1)}
	}
	return refusal
}
