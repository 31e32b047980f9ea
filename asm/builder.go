package asm

import (
	"fmt"
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/isa"
)

// A Builder makes instructions without going through text. The zero value is
// ready to use. Its methods remember the first mistake, and Build reports it.
type Builder struct {
	code   []isa.Instruction
	labels map[string]int
	uses   []labelUse
	err    error
}

type labelUse struct {
	at    int
	label string
}

// A Source is the second operand of an instruction: a register or a constant.
type Source struct {
	register isa.Register
	imm      int32
	operand  isa.Operand
}

// Reg returns a register as a Source.
func Reg(r isa.Register) Source { return Source{register: r, operand: isa.OperandSrc} }

// Imm returns a constant as a Source. A 64-bit instruction extends its sign.
func Imm(n int32) Source { return Source{imm: n} }

// Label names the next instruction. A label may be used before it is defined.
func (b *Builder) Label(name string) {
	if _, defined := b.labels[name]; defined {
		b.fail("the label %q is defined twice", name)
	}
	if b.labels == nil {
		b.labels = map[string]int{}
	}
	b.labels[name] = len(b.code)
}

// Emit appends slots as they are.
func (b *Builder) Emit(slots ...isa.Instruction) { b.code = append(b.code, slots...) }

// ALU appends dst = dst op src, for an op from [isa.Add] to [isa.Arsh], or
// dst = src for [isa.Mov]. The width is 32 or 64.
func (b *Builder) ALU(op isa.Op, width isa.Width, dst isa.Register, src Source) {
	b.add("ALU", op.IsALU() && !isUnary(op) && op != isa.MovSX, op, width, src.operand, isa.Instruction{Dst: dst, Src: src.register, Imm: src.imm})
}

// Unary appends dst = op dst, for [isa.Neg] or one of the byte swaps.
func (b *Builder) Unary(op isa.Op, width isa.Width, dst isa.Register) {
	b.add("Unary", isUnary(op), op, width, 0, isa.Instruction{Dst: dst})
}

func isUnary(op isa.Op) bool { return op == isa.Neg || isa.ToLittleEndian <= op && op <= isa.ByteSwap }

// SignExtend appends dst = the low bits of src, extended to width.
func (b *Builder) SignExtend(width isa.Width, dst isa.Register, bits isa.Width, src isa.Register) {
	b.add("SignExtend", true, isa.MovSX, width, isa.OperandSrc, isa.Instruction{Dst: dst, Src: src, Offset: int16(bits)})
}

// Load appends dst = *(base + offset), for [isa.Load], [isa.LoadSX] or [isa.LoadAcquire].
func (b *Builder) Load(op isa.Op, width isa.Width, dst, base isa.Register, offset int16) {
	loads := op == isa.Load || op == isa.LoadSX || op == isa.LoadAcquire
	b.add("Load", loads, op, width, isa.OperandSrc, isa.Instruction{Dst: dst, Src: base, Offset: offset})
}

// Store appends *(base + offset) = src for [isa.Store], or an atomic operation
// there, from [isa.AtomicAdd] to [isa.AtomicCmpXchg], or [isa.StoreRelease].
func (b *Builder) Store(op isa.Op, width isa.Width, base isa.Register, offset int16, src Source) {
	stores := op == isa.Store || op.IsAtomic() && op != isa.LoadAcquire
	b.add("Store", stores, op, width, src.operand, isa.Instruction{Dst: base, Src: src.register, Offset: offset, Imm: src.imm})
}

// LoadPacket appends a legacy packet load: r0 = the big-endian value at index + offset.
func (b *Builder) LoadPacket(width isa.Width, index Source, offset int32) {
	b.add("LoadPacket", true, isa.LoadPacket, width, index.operand, isa.Instruction{Src: index.register, Imm: index.imm + offset})
}

// LoadImm64 appends dst = n.
func (b *Builder) LoadImm64(dst isa.Register, n uint64) {
	b.LoadAddress(isa.LoadImm64, dst, int32(n), int32(n>>32))
}

// LoadAddress appends one of the wide loads, such as [isa.LoadMapByIndex]. Only
// those of a map's values take an offset.
func (b *Builder) LoadAddress(op isa.Op, dst isa.Register, id, offset int32) {
	b.add("LoadAddress", op.IsWide(), op, isa.Width64, 0, isa.Instruction{Dst: dst, Imm: id})
	b.Emit(isa.Instruction{Imm: offset})
}

// LoadCodeAddress appends dst = the address of the function at a label.
func (b *Builder) LoadCodeAddress(dst isa.Register, label string) {
	b.use(label)
	b.LoadAddress(isa.LoadCodeAddress, dst, 0, 0)
}

// Jump appends a jump to a label, however far away that is.
func (b *Builder) Jump(label string) { b.branch(isa.Jump, label) }

// MayGoto appends a jump that is taken once a hidden allowance is spent.
func (b *Builder) MayGoto(label string) { b.branch(isa.MayGoto, label) }

// CallLocal appends a call to the function at a label.
func (b *Builder) CallLocal(label string) { b.branch(isa.CallLocal, label) }

func (b *Builder) branch(op isa.Op, label string) {
	b.use(label)
	b.add("", true, op, isa.Width64, 0, isa.Instruction{})
}

// JumpIf appends a jump that is taken if dst op src holds, for an op from
// [isa.JumpEq] to [isa.JumpSet]. The width is 32 or 64.
func (b *Builder) JumpIf(op isa.Op, width isa.Width, dst isa.Register, src Source, label string) {
	b.use(label)
	b.add("JumpIf", op.IsCondition(), op, width, src.operand, isa.Instruction{Dst: dst, Src: src.register, Imm: src.imm})
}

// Call appends a call to a helper by its static ID.
func (b *Builder) Call(id int32) {
	b.add("", true, isa.CallHelper, isa.Width64, 0, isa.Instruction{Imm: id})
}

// CallBTF appends a call to a helper by its BTF ID.
func (b *Builder) CallBTF(id int32) {
	b.add("", true, isa.CallBTF, isa.Width64, 0, isa.Instruction{Imm: id})
}

// CallRegister appends a call to the function whose address a register holds.
func (b *Builder) CallRegister(r isa.Register) {
	b.add("CallRegister", true, isa.CallRegister, isa.Width64, 0, isa.Instruction{Dst: r})
}

// Exit appends a return from the current function.
func (b *Builder) Exit() { b.add("", true, isa.Exit, isa.Width64, 0, isa.Instruction{}) }

// Build resolves the labels and returns the instructions, which pass
// [isa.Validate]. A mistake in one of them is an [*isa.Error].
func (b *Builder) Build() ([]isa.Instruction, error) {
	if b.err != nil {
		return nil, b.err
	}
	code := slices.Clone(b.code)
	for _, use := range b.uses {
		target, defined := b.labels[use.label]
		ins, distance := &code[use.at], target-use.at-1
		switch form := ins.Form(); {
		case !defined:
			return nil, &isa.Error{Index: use.at, Reason: fmt.Sprintf("the label %q is not defined", use.label)}
		case form.Has(isa.OperandFarJump):
			ins.Imm = int32(distance)
		case math.MinInt16 <= distance && distance <= math.MaxInt16:
			ins.Offset = int16(distance)
		case form.Op == isa.Jump:
			*ins = formsByOp[isa.Jump][1].Fixed
			ins.Imm = int32(distance)
		default:
			return nil, &isa.Error{Index: use.at, Reason: fmt.Sprintf("the label %q is %d instructions away, and only Jump reaches that far", use.label, distance)}
		}
	}
	if err := isa.Validate(code); err != nil {
		return nil, err
	}
	return code, nil
}

func (b *Builder) use(label string) { b.uses = append(b.uses, labelUse{len(b.code), label}) }

func (b *Builder) fail(format string, args ...any) {
	if b.err == nil {
		b.err = &isa.Error{Index: len(b.code), Reason: fmt.Sprintf(format, args...)}
	}
}

var formsByOp = func() map[isa.Op][]*isa.Form {
	index := map[isa.Op][]*isa.Form{}
	for form := range isa.Forms() {
		index[form.Op] = append(index[form.Op], form)
	}
	return index
}()

// add appends the form of op that has the given width and kind of source. The
// method that asks says whether op is one of its own.
func (b *Builder) add(method string, own bool, op isa.Op, width isa.Width, source isa.Operand, operands isa.Instruction) {
	if !own {
		b.fail("%s cannot make that operation", method)
		return
	}
	for _, form := range formsByOp[op] {
		if form.Width != width || form.Has(isa.OperandSrc) != (source == isa.OperandSrc) || op == isa.MovSX && form.Fixed.Offset != operands.Offset {
			continue
		}
		fixed := form.Fixed
		b.Emit(isa.Instruction{
			Opcode: fixed.Opcode, Dst: operands.Dst, Src: fixed.Src | operands.Src,
			Offset: fixed.Offset | operands.Offset, Imm: fixed.Imm | operands.Imm,
		})
		return
	}
	b.fail("%s has no such instruction for a width of %d bits and that kind of operand", method, width)
}
