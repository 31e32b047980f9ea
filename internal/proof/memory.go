package proof

import (
	"fmt"

	"github.com/bpfvm/bpfvm/internal/base/bounds"
	"github.com/bpfvm/bpfvm/isa"
)

// An access is a use of the bytes at some offset from a pointer.
type access struct {
	offset, size int64
	write        bool
	upTo         bool // it may be smaller than size
}

func accessOf(ins *instruction, write bool) access {
	return access{offset: int64(ins.offset), size: int64(ins.width.Bytes()), write: write}
}

// of words the access, as in "read of 2 bytes from the input".
func (a access) of(what string) string {
	if a.write {
		return a.String() + " to " + what
	}
	return a.String() + " from " + what
}

// at words the access, as in "read of 2 bytes at packet+12".
func (a access) at(region string, pointer *value) string {
	return a.String() + " at " + region + offsetText(pointer, a.offset)
}

func (a access) String() string {
	verb, limit := "read", ""
	if a.write {
		verb = "write"
	}
	if a.upTo {
		limit = "up to "
	}
	return fmt.Sprintf("%s of %s%s", verb, limit, byteCount(a.size))
}

func (p *prover) load(ins *instruction) *Refusal {
	pointer, refusal := p.read(ins.src)
	if refusal != nil {
		return refusal
	}
	a, dst := accessOf(ins, false), p.register(ins.dst)
	if refusal := p.checkInstruction(ins, pointer, a); refusal != nil {
		return p.about(refusal, ins.src)
	}
	switch pointer.kind {
	case Stack:
		refusal = p.loadStack(pointer, a, dst)
	case Object:
		refusal = p.loadField(ins, pointer, a, dst)
	default:
		*dst = p.make(p.contents(pointer, a))
	}
	if refusal != nil {
		return p.about(refusal, ins.src)
	}
	if ins.op == isa.LoadSX {
		dst.become(dst.SignExtend(ins.width))
	}
	return nil
}

// contents returns what a load from plain bytes yields.
func (p *prover) contents(pointer *value, a access) Shape {
	if pointer.kind == Memory && pointer.isConst() {
		if constant := p.typeOf(pointer).Constant; constant != nil {
			if s, ok := constant(int(pointer.SMin()+int64(pointer.offset)+a.offset), int(a.size)); ok {
				return s
			}
		}
	}
	return NumberIn(anyOfSize(int(a.size)))
}

func (p *prover) loadField(ins *instruction, pointer *value, a access, dst *value) *Refusal {
	s, refusal := p.field(pointer, a)
	if refusal != nil {
		return refusal
	}
	if s.Kind != Number && ins.op == isa.LoadSX {
		return Refuse("cast the field to long, not to int", "a pointer is loaded with sign extension")
	}
	*dst = p.make(s)
	dst.Range = dst.Truncate(ins.width)
	return nil
}

func (p *prover) field(pointer *value, a access) (Shape, *Refusal) {
	t := p.typeOf(pointer)
	if !pointer.isConst() {
		return Shape{}, Refuse("name each field directly; in a loop, use #pragma unroll", "%s at an offset that varies", a.of(t.Name))
	}
	offset := pointer.SMin() + int64(pointer.offset)
	if offset != 0 && !t.Movable {
		return Shape{}, Refuse("read the field into a variable, rather than take its address or choose between fields",
			"%s through a pointer that has been moved by %s", a.of(t.Name), byteCount(offset))
	}
	return t.Field(Access{Offset: int(offset + a.offset), Size: int(a.size), Write: a.write})
}

func (p *prover) store(ins *instruction) *Refusal {
	var immediate value
	src, refusal := p.operand(ins, &immediate)
	if refusal != nil {
		return refusal
	}
	pointer, refusal := p.read(ins.dst)
	if refusal != nil {
		return refusal
	}
	a := accessOf(ins, true)
	switch refusal = p.checkInstruction(ins, pointer, a); {
	case refusal != nil:
	case pointer.kind == Stack:
		refusal = p.storeStack(pointer, a, src)
	case pointer.kind == Object:
		_, refusal = p.field(pointer, a)
	}
	if refusal != nil {
		return p.about(refusal, ins.dst)
	}
	return nil
}

func (p *prover) atomic(ins *instruction) *Refusal {
	for r := range isa.R10 {
		if ins.reads.Has(r) && p.register(r).kind == Nothing {
			return p.unset(r)
		}
	}
	pointer, old := p.register(ins.dst), p.number(anyOfSize(ins.width.Bytes()))
	for _, write := range [...]bool{false, true} {
		if refusal := p.checkInstruction(ins, pointer, accessOf(ins, write)); refusal != nil {
			return p.about(refusal, ins.dst)
		}
	}
	if pointer.kind == Stack {
		a := accessOf(ins, true)
		refusal := p.loadStack(pointer, a, &old)
		if refusal == nil {
			refusal = p.overwriteStack(pointer, a)
		}
		if refusal != nil {
			return p.about(refusal, ins.dst)
		}
	}
	for r := range isa.R10 {
		if ins.writes.Has(r) {
			*p.register(r) = old
		}
	}
	return nil
}

// checkInstruction decides a load, store or atomic, apart from the fields of an Object.
func (p *prover) checkInstruction(ins *instruction, pointer *value, a access) *Refusal {
	atomic := ins.op.IsAtomic()
	if atomic && (pointer.inPacket() || pointer.kind == Object) {
		return Refuse("use atomics on a map's value or a global", "atomic access to %s", p.regionName(pointer))
	}
	if refusal := p.checkAccess(pointer, a); refusal != nil {
		return refusal
	}
	if atomic || pointer.kind == Stack {
		return p.checkAlignment(pointer, a)
	}
	return nil
}

func (p *prover) checkAlignment(pointer *value, a access) *Refusal {
	offset := a.offset
	if pointer.kind != Input {
		offset += int64(pointer.offset)
	}
	low := uint64(a.size - 1)
	if (pointer.Zeros()|pointer.Ones())&low == low && (pointer.Ones()+uint64(offset))&low == 0 {
		return nil
	}
	return Refuse("align the variable, or copy it with __builtin_memcpy",
		"%s at offset %s, which may not be a multiple of %d", a.of(p.regionName(pointer)), offsetRange(pointer, a.offset), a.size)
}

// checkAccess decides whether pointer can be used for a, by an instruction or a helper.
func (p *prover) checkAccess(pointer *value, a access) *Refusal {
	p.need(pointer)
	if pointer.is(maybeNull) {
		return Refuse(nullFix, "%s through a pointer that may be NULL", a)
	}
	switch pointer.kind {
	case Stack:
		return p.checkStack(pointer, a)
	case Memory:
		return p.checkMemory(pointer, a)
	case Packet, Metadata:
		return p.checkPacket(pointer, a)
	case Input:
		return p.checkInput(pointer, a)
	case Object:
		return nil
	case PacketEnd:
		return Refuse("use data_end only in comparisons", "%s at the packet's end", a)
	case MapHandle:
		if !a.write && !p.target.Exact {
			return NotModelled("look the element up with bpf_map_lookup_elem", "%s: the kernel's own fields of a map are not modelled", a.of(p.regionName(pointer)))
		}
		return Refuse("look the element up first", "%s itself, rather than of a value in it", a.of(p.regionName(pointer)))
	case Function:
		return Refuse("", "%s", a.of("a function's code"))
	}
	what, fix := p.notAPointer(pointer)
	return Refuse(fix, "%s through %s", a, what)
}

func (p *prover) checkMemory(pointer *value, a access) *Refusal {
	t := p.typeOf(pointer)
	switch {
	case a.write && t.ReadOnly:
		return Refuse("write to a copy, or make it writable: drop const, or BPF_F_RDONLY_PROG", "%s, which is read-only", a.of(t.Name))
	case !a.write && t.WriteOnly:
		return Refuse("drop BPF_F_WRONLY_PROG", "%s, which is write-only", a.of(t.Name))
	case !pointer.bounded():
		return p.unbounded(pointer, a, t.Name)
	}
	first, last := pointer.SMin()+int64(pointer.offset)+a.offset, pointer.SMax()+int64(pointer.offset)+a.offset
	if first < 0 || last+a.size > int64(pointer.room) {
		refusal := Refuse(p.boundsFix(pointer, a), "%s at offset %s of %s, which has %s", a, offsetRange(pointer, a.offset), t.Name, byteCount(int64(pointer.room)))
		for _, g := range t.Globals {
			if start := int(pointer.offset); g.Offset <= start && start < g.Offset+g.Size {
				refusal.Notes = []string{fmt.Sprintf("the global %s has %s, from offset %d", g.Name, byteCount(int64(g.Size)), g.Offset)}
			}
		}
		return refusal
	}
	for _, r := range t.Reserved {
		switch {
		case first >= int64(r.Offset+r.Size) || int64(r.Offset) >= last+a.size:
		case r.Unmodelled:
			return NotModelled("", "%s touches a %s, which is not modelled", a.of(t.Name), r.Name)
		default:
			return Refuse("leave that field to its helpers, and copy the others one by one", "%s touches its %s", a.of(t.Name), r.Name)
		}
	}
	return nil
}

// loadAddress follows a wide instruction.
func (p *prover) loadAddress(ins *instruction) *Refusal {
	dst := p.register(ins.dst)
	switch ins.op {
	case isa.LoadImm64:
		*dst = p.number(bounds.Const(ins.imm))
	case isa.LoadCodeAddress:
		*dst = value{kind: Function, region: ins.target, born: p.pc + 1}
	default:
		s, refusal := p.target.Address(ins.op, int32(ins.imm), p.object.Code[ins.index+1].Imm)
		if refusal != nil {
			return refusal
		}
		if s.Offset <= -maxOffset || s.Offset >= maxOffset {
			return Refuse("", "%d is too large an offset into %s", s.Offset, s.Type.Name)
		}
		*dst = p.make(s)
	}
	return nil
}
