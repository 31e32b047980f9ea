package proof

import (
	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// Like Linux, the verifier follows one value in each 8-byte slot of the stack, if
// it starts at the slot's first byte. Of other bytes it knows only which are 0.
// Bytes that were never written may be read, and hold any number.

// reach returns the first byte that an access may touch and the one after the
// last, counted from the bottom of the frame.
func reach(pointer *value, a access) (first, end int64) {
	start := frameSize + int64(pointer.offset) + a.offset
	return start + pointer.SMin(), start + pointer.SMax() + a.size
}

// byteMask returns a bit for each byte of a slot that lies between first and end.
func byteMask(slot int, first, end int64) uint8 {
	lo, hi := max(first-int64(slot)*8, 0), min(end-int64(slot)*8, 8)
	return uint8(1<<hi - 1<<lo)
}

func (f *frame) slot(n int) *value {
	if f.slots>>n&1 == 0 {
		return &unknownSlot
	}
	return &f.cells[firstSlot+n]
}

// setSlot returns slot n, for the caller to fill.
func (f *frame) setSlot(n int) *value {
	f.slots |= 1 << n
	return &f.cells[firstSlot+n]
}

// zeroBytes returns a bit for each byte of a slot that is known to be 0.
func (v *value) zeroBytes() uint8 {
	if v.isZero() {
		return v.zeros | uint8(1<<v.width-1)
	}
	return v.zeros
}

// opaque reports whether a slot belongs to helpers.
func (v *value) opaque() bool { return v.kind >= Dynptr }

func (p *prover) checkStack(pointer *value, a access) *Refusal {
	if !pointer.bounded() {
		return p.unbounded(pointer, a, "the stack")
	}
	first, end := reach(pointer, a)
	switch {
	case first < 0 && pointer.isConst():
		return Refuse(stackFix, "%s, but a frame has only %d bytes", a.at("fp", pointer), frameSize)
	case first < 0 || end > frameSize || first >= frameSize:
		return Refuse(p.boundsFix(pointer, a), "%s, which runs outside the stack (fp-%d to fp-1)", a.at("fp", pointer), frameSize)
	}
	f := p.functions[p.frames[pointer.region].function]
	f.stack = max(f.stack, int(frameSize-first))
	return nil
}

func (p *prover) loadStack(pointer *value, a access, dst *value) *Refusal {
	if refusal := p.checkNotOpaque(pointer, a); refusal != nil {
		return refusal
	}
	f := &p.frames[pointer.region]
	first, end := reach(pointer, a)
	if pointer.isConst() {
		slot := f.slot(int(first / 8))
		if slot.isPointer() && a.size != 8 {
			return Refuse("read the whole pointer, and then cast it", "%s, which is part of a pointer", a.at("fp", pointer))
		}
		if first%8 == 0 && slot.fits(int(a.size)) || slot.isPointer() {
			p.link(slot)
		}
		*dst = p.fill(slot, int(first%8), int(a.size))
		return nil
	}
	if !f.allZero(first, end) {
		*dst = p.number(anyOfSize(int(a.size)))
		return nil
	}
	zero := p.number(bounds.Const(0))
	for n := int(first / 8); int64(n)*8 < end; n++ {
		zero.from = zero.from.with(f.slot(n).from)
	}
	*dst = zero
	return nil
}

// fill returns what a load of size bytes yields, from an offset into a slot.
func (p *prover) fill(slot *value, offset, size int) value {
	// The first bytes of a big-endian number are not its low ones.
	if width := int(slot.width); offset == 0 && (size == width || size < width && p.object.ByteOrder == isa.LittleEndian) {
		v := *slot
		v.width, v.zeros = 0, 0
		if size < width {
			v.narrow(size)
		}
		return v
	}
	if byteMask(0, int64(offset), int64(offset+size))&^slot.zeroBytes() == 0 {
		return value{kind: Number, from: slot.from, born: p.pc + 1}
	}
	return value{kind: Number, Range: anyOfSize(size), lost: unsaved, born: p.pc + 1}
}

func (p *prover) storeStack(pointer *value, a access, src *value) *Refusal {
	f := &p.frames[pointer.region]
	first, end := reach(pointer, a)
	n := int(first / 8)
	if src.isPointer() && pointer.isConst() {
		switch {
		case a.size != 8:
			return Refuse(truncatedFix, "%s stores part of a pointer", a.at("fp", pointer))
		case src.kind == Stack && f != p.top && (!p.target.Exact || src.region > pointer.region):
			return Refuse("return an index or a value, not a pointer to the stack", "a pointer to the stack is stored in a caller's frame, which may outlive it")
		}
	}
	if old := f.slot(n); old.opaque() || !pointer.isConst() {
		if src.isZero() && f.allZero(first, end) {
			p.need(src)
			return nil
		}
		if refusal := p.overwriteStack(pointer, a); refusal != nil || !pointer.isConst() {
			return refusal
		}
	}
	old, written := f.slot(n), byteMask(n, first, end)
	zeros, from := old.zeros&^written, sources{}
	if p.target.Exact {
		zeros = old.zeroBytes() &^ written
	}
	if zeros != 0 {
		from = old.from
	}
	switch {
	case first%8 == 0:
		if src.fits(int(a.size)) || a.size == 8 {
			p.link(src)
		}
		slot := f.setSlot(n)
		*slot = *src
		if a.size < 8 {
			slot.narrow(int(a.size))
		}
		slot.width, slot.zeros, slot.from = uint8(a.size), zeros, src.from.with(from)
	case src.isZero():
		*f.setSlot(n) = value{zeros: zeros | written, from: src.from.with(from)}
	case zeros != 0:
		*f.setSlot(n) = value{zeros: zeros, from: from}
	default:
		f.slots &^= 1 << n
	}
	return nil
}

// allZero reports whether the bytes from first to end are known to be 0.
func (f *frame) allZero(first, end int64) bool {
	for n := int(first / 8); int64(n)*8 < end; n++ {
		if byteMask(n, first, end)&^f.slot(n).zeroBytes() != 0 {
			return false
		}
	}
	return true
}

// overwriteStack forgets the bytes that an access may touch.
func (p *prover) overwriteStack(pointer *value, a access) *Refusal {
	f := &p.frames[pointer.region]
	first, end := reach(pointer, a)
	for n := int(first / 8); int64(n)*8 < end; n++ {
		old := f.slot(n)
		if old.opaque() {
			if old.ref != 0 {
				return Refuse("release it first", "%s overwrites %s that is still held", a.at("fp", pointer), p.describe(old))
			}
			f.slots &^= 1 << otherHalf(old, n)
		}
		if zeros := old.zeros &^ byteMask(n, first, end); zeros != 0 {
			*old = value{zeros: zeros, from: old.from}
		} else {
			f.slots &^= 1 << n
		}
	}
	return nil
}

// otherHalf returns the other slot of the dynptr in slot n.
func otherHalf(v *value, n int) int {
	if v.is(tail) {
		return n - 1
	}
	return n + 1
}

func (p *prover) checkNotOpaque(pointer *value, a access) *Refusal {
	f := &p.frames[pointer.region]
	first, end := reach(pointer, a)
	for n := int(first / 8); int64(n)*8 < end; n++ {
		if slot := f.slot(n); slot.opaque() {
			return Refuse("pass its address to its helpers, and do not copy it", "%s touches %s", a.at("fp", pointer), p.describe(slot))
		}
	}
	return nil
}
