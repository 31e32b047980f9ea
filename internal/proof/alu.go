package proof

import (
	"math"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// maxOffset bounds each part of a pointer's offset, as in Linux, so that sums cannot wrap.
const maxOffset = 1 << 29

// read returns a register that must be set.
func (p *prover) read(r isa.Register) (*value, *Refusal) {
	v := p.register(r)
	if v.kind == Nothing {
		return nil, p.unset(r)
	}
	return v, nil
}

// operand returns src, or else the immediate, which it builds in scratch.
func (p *prover) operand(ins *instruction, scratch *value) (*value, *Refusal) {
	if ins.hasSrc {
		return p.read(ins.src)
	}
	scratch.Range, scratch.kind, scratch.born = bounds.Const(ins.imm), Number, p.pc+1
	return scratch, nil
}

func (p *prover) alu(ins *instruction) *Refusal {
	var immediate value
	src, refusal := p.operand(ins, &immediate)
	if refusal != nil {
		return refusal
	}
	if ins.op == isa.Mov || ins.op == isa.MovSX {
		p.move(ins, src)
		return nil
	}
	dst, refusal := p.read(ins.dst)
	switch {
	case refusal != nil:
		return refusal
	case ins.op == isa.Neg && dst.isPointer():
		p.lose(dst, 0)
		dst.narrow(ins.width.Bytes())
	case ins.op >= isa.ToLittleEndian:
		p.swap(ins, dst)
	case dst.isPointer() || src.isPointer():
		return p.pointerALU(ins, dst, src)
	default:
		p.compute(ins, dst, src)
	}
	return nil
}

func (p *prover) move(ins *instruction, src *value) {
	dst := p.register(ins.dst)
	if ins.op == isa.Mov && ins.width == isa.Width64 || ins.op == isa.Mov && src.fits(4) ||
		ins.op == isa.MovSX && src.kind == Number && src.UMax() < 1<<(ins.offset-1) {
		p.link(src)
		*dst = *src
		return
	}
	if src.isPointer() {
		p.lose(dst, truncated)
	} else {
		*dst = *src
	}
	if ins.op == isa.MovSX {
		dst.become(dst.SignExtend(isa.Width(ins.offset)))
	}
	dst.narrow(ins.width.Bytes())
}

func (p *prover) swap(ins *instruction, dst *value) {
	if dst.isPointer() {
		p.lose(dst, 0)
	}
	if ins.op != isa.ByteSwap && (ins.op == isa.ToBigEndian) == (p.object.ByteOrder == isa.BigEndian) {
		dst.become(dst.Truncate(ins.width))
	} else {
		dst.become(dst.Swap(ins.width))
	}
}

// compute applies a binary operation to two numbers, or to the offsets of Input pointers.
func (p *prover) compute(ins *instruction, dst, src *value) {
	if !p.target.Exact && untrackedByLinux(ins, src) {
		p.lose(dst, untracked)
		dst.narrow(ins.width.Bytes())
		return
	}
	result := bounds.ALU(ins.op, ins.width, dst.Range, src.Range)
	room, roomKnown := roomAfter(ins, dst, src)
	offset, linked := p.offsetAfter(ins, dst, src)
	if dst.isConst() && !src.isConst() {
		dst.born, dst.checked, dst.lost = src.born, src.checked, src.lost
	}
	id := dst.id
	dst.become(result)
	dst.from = dst.from.with(src.from)
	if linked {
		dst.id, dst.offset = id, offset
	}
	if roomKnown {
		dst.traits, dst.room = hasRoom, room
	}
}

func untrackedByLinux(ins *instruction, src *value) bool {
	switch ins.op {
	case isa.Div, isa.SDiv, isa.Mod, isa.SMod:
		return true
	case isa.Lsh, isa.Rsh, isa.Arsh:
		count, ok := src.Truncate(ins.width).Const()
		return !ok || count >= uint64(ins.width)
	}
	return false
}

// offsetAfter returns dst's offset from its copies after ins, if it is still linked to them.
func (p *prover) offsetAfter(ins *instruction, dst, src *value) (int32, bool) {
	if dst.id == 0 || ins.op != isa.Add && ins.op != isa.Sub || !src.isConst() {
		return 0, false
	}
	change := src.SMin()
	if !p.target.Exact && (ins.op != isa.Add || ins.width != isa.Width64 || change < 0 || dst.offset != 0) {
		return 0, false
	}
	if change < -math.MaxInt32 || change > math.MaxInt32 {
		return 0, false
	}
	if ins.op == isa.Sub {
		change = -change
	}
	offset := int64(dst.offset) + change
	wraps := ins.width == isa.Width32 && (!dst.fits(4) || dst.SMin()+change < 0 || dst.SMax()+change > math.MaxUint32)
	return int32(offset), !wraps && offset == int64(int32(offset))
}

func (p *prover) pointerALU(ins *instruction, dst, src *value) *Refusal {
	p.need(dst)
	p.need(src)
	pointer, index, pointerIn, indexIn := dst, src, ins.dst, ins.src
	if !dst.isPointer() {
		pointer, index, pointerIn, indexIn = src, dst, ins.src, ins.dst
	}
	switch {
	case ins.op == isa.Sub && dst.kind == Input && src.kind == Input:
		dst.kind = Number
		p.compute(ins, dst, src)
		return nil
	case ins.op == isa.Sub && (index.isPointer() || ins.width == isa.Width32):
		*dst = p.number(anyOfSize(ins.width.Bytes()))
		return nil
	case index.isPointer():
		return p.about(Refuse("subtract one pointer from the other to get a number first",
			"arithmetic on two pointers: they can only be subtracted"), ins.dst, ins.src)
	case ins.width == isa.Width32:
		return p.about(Refuse(truncatedFix, "32-bit arithmetic on a pointer"), pointerIn)
	case pointer.is(maybeNull):
		return p.about(Refuse(nullFix+", before adding to it", "arithmetic on a pointer that may be NULL"), pointerIn)
	case ins.op != isa.Add && ins.op != isa.Sub:
		return p.about(Refuse("apply the operation to an offset, and add that to the pointer",
			"a pointer can only be added to or subtracted from"), pointerIn)
	case ins.op == isa.Sub && pointer != dst:
		return p.about(Refuse("subtract the number from the pointer", "a pointer is subtracted from a number"), pointerIn)
	case pointer.kind == Input:
		p.moveInInput(ins, dst, src)
		return nil
	}
	if refusal := p.checkMovable(ins, pointer, index); refusal != nil {
		return p.about(refusal, pointerIn)
	}
	if refusal := p.movePointer(ins, dst, pointer, index); refusal != nil {
		if !ins.hasSrc {
			return p.about(refusal, pointerIn)
		}
		return p.about(refusal, indexIn, pointerIn)
	}
	return nil
}

func (p *prover) checkMovable(ins *instruction, pointer, index *value) *Refusal {
	switch pointer.kind {
	case PacketEnd:
		return Refuse("add to the other side of the comparison: if (p + n > data_end)", "arithmetic on the packet's end")
	case MapHandle:
		if !index.isZero() {
			return Refuse("look the element up with bpf_map_lookup_elem", "arithmetic on a map")
		}
	case Object:
		if t := p.typeOf(pointer); t != p.target.Context && !t.Movable {
			return Refuse("read its fields directly", "arithmetic on a pointer to %s", t.Name)
		}
	case Stack:
		if ins.op == isa.Sub && !p.target.Exact {
			return Refuse("add a negative number instead", "subtraction from a pointer to the stack")
		}
	}
	return nil
}

// movePointer sets dst to pointer plus or minus index.
func (p *prover) movePointer(ins *instruction, dst, pointer, index *value) *Refusal {
	switch least := index.SMin(); {
	case index.isConst() && (least <= -maxOffset || least >= maxOffset):
		return Refuse("check the offset's size and sign", "%d is too large to add to a pointer", least)
	case least <= -maxOffset || least >= maxOffset:
		return Refuse(p.indexFix(index), "a number that may be hugely negative is added to a pointer")
	}
	moved := *pointer
	moved.from = sources{} // both operands are marked already
	if index.isConst() {
		if ins.op == isa.Add {
			moved.offset += int32(index.SMin())
		} else {
			moved.offset -= int32(index.SMin())
		}
	} else {
		moved.Range = bounds.ALU(ins.op, isa.Width64, pointer.Range, index.Range)
		moved.born, moved.checked, moved.lost = index.born, index.checked, index.lost
		if moved.inPacket() {
			moved.id, moved.room, moved.checked, moved.lost = p.newID(), 0, 0, 0
		}
	}
	if moved.offset <= -maxOffset || moved.offset >= maxOffset || moved.SMin() <= -maxOffset || moved.SMin() >= maxOffset {
		return Refuse(p.indexFix(index), "the pointer may move too far from where it started")
	}
	moved.traits &^= atEnd | pastEnd
	*dst = moved
	return nil
}
