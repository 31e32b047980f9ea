package assembler

import (
	"debug/elf"
	"math/big"
	"slices"
	"sort"
	"strings"

	"github.com/bpfvm/bpfvm/internal/base/usertext"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// A site is a place in a section, and the line that fills it.
type site struct {
	section *section
	offset  int
	line    usertext.Line
}

// encode resolves an instruction's operands and writes it.
func (p *parser) encode(s statement, at site) error {
	code := []isa.Instruction{s.ins, {}}[:s.form.Slots()]
	for _, o := range s.operands {
		v, err := p.simplify(o.value, at)
		if err != nil {
			return err
		}
		switch op := s.form.Op; {
		case !v.isNumber() && (op == isa.CallHelper || op == isa.CallLocal):
			err = p.encodeCall(&code[0], v, at)
		case o.kind == isa.OperandImm64:
			err = p.encodeWide(code, v, at)
		case o.kind == isa.OperandJump, o.kind == isa.OperandFarJump:
			err = p.encodeJump(&code[0], o.kind, v, at)
		default:
			err = p.encodeNumber(code, s, o.kind, v, at)
		}
		if err != nil {
			return err
		}
	}
	copy(at.section.data[at.offset:], isa.Encode(code, p.Order))
	return nil
}

// simplify replaces constants, and the difference of two labels, with numbers.
// What is left is a number, or one symbol plus a number.
func (p *parser) simplify(v value, at site) (value, error) {
	n := new(big.Int).Set(v.n)
	plus, minus := p.named[v.plus], p.named[v.minus]
	if plus != nil && plus.constant != nil && (plus.constant.minus == "" || v.minus == "") {
		n.Add(n, plus.constant.n)
		v.plus, v.minus = plus.constant.plus, v.minus+plus.constant.minus
		plus, minus = p.named[v.plus], p.named[v.minus]
	}
	switch {
	case v.minus == "":
	case minus == nil || !minus.defined():
		return v, p.undefined(v.minus, v, at)
	case minus.constant != nil && minus.constant.isNumber():
		n.Sub(n, minus.constant.n)
	case v.plus != "" && (plus == nil || !plus.defined()):
		return v, p.undefined(v.plus, v, at)
	case plus == nil || plus.section == nil || plus.section != minus.section:
		return v, at.line.Errorf(v.offset, "%q can only be subtracted from a label in its own section", v.minus)
	default:
		n.Add(n, big.NewInt(int64(plus.offset-minus.offset)))
		v.plus = ""
	}
	if s := p.named[v.plus]; s != nil && s.constant != nil {
		return v, at.line.Errorf(v.offset, "%q must be defined before the constant that uses it", v.plus)
	}
	v.minus, v.n = "", n
	return v, nil
}

func (p *parser) undefined(name string, v value, at site) error {
	if strings.Contains(name, ":") {
		return at.line.Errorf(v.offset, "there is no such numbered label in that direction")
	}
	known := slices.Clone(object.HelperNames())
	for _, s := range p.symbols {
		if s.defined() {
			known = append(known, s.name)
		}
	}
	return at.line.Errorf(v.offset, "%q is not defined%s", name, usertext.Suggest(name, slices.Values(known)))
}

func (p *parser) encodeNumber(code []isa.Instruction, s statement, kind isa.Operand, v value, at site) error {
	if !v.isNumber() {
		if label := p.named[v.plus]; label != nil && label.defined() {
			return at.line.Errorf(v.offset, "%q is an address, which needs a 64-bit load: %s", v.plus, s.wideExample(v.plus))
		}
		return p.undefined(v.plus, v, at)
	}
	if kind == isa.OperandOffset {
		if !fitsSigned(v.n, 16) {
			return at.line.Errorf(v.offset, "the offset %v does not fit in 16 bits (-32768 to 32767)", v.n)
		}
		code[0].Offset = int16(v.n.Int64())
		return nil
	}
	op := s.form.Op
	extends := s.form.Width == isa.Width64 && (op.IsALU() || op.IsCondition() || op == isa.Store)
	signed := fitsSigned(v.n, 32) || v.n.IsUint64() && extends && fitsSigned(big.NewInt(int64(v.n.Uint64())), 32)
	// In hex, 0xffffffff is a way to write the field's bits. In decimal it is a
	// quantity, which sign extension would change.
	if !signed && (!fits(v.n, 32) || extends && v.decimal) {
		advice := ""
		if extends {
			advice = ": load it into a register with " + s.wideExample(v.n.String())
		}
		return at.line.Errorf(v.offset, "%v does not fit in the 32-bit immediate%s", v.n, advice)
	}
	slot := &code[0]
	if kind == isa.OperandNext {
		slot = &code[1]
	}
	slot.Imm = int32(bitsOf(v.n))
	return nil
}

func (s statement) wideExample(operand string) string {
	if s.llvm {
		return `"rN = ` + operand + ` ll"`
	}
	return `"lddw %rN, ` + operand + `"`
}

func (p *parser) encodeJump(ins *isa.Instruction, kind isa.Operand, v value, at site) error {
	distance := v.n
	if !v.isNumber() {
		label := p.named[v.plus]
		if label == nil || !label.defined() {
			if label = at.nearestExit(); label == nil || !strings.EqualFold(v.plus, "exit") {
				return p.undefined(v.plus, v, at)
			}
		}
		if label.section != at.section {
			return at.line.Errorf(v.offset, "%q is in another section, %s", v.plus, label.section.name)
		}
		bytes := new(big.Int).Add(v.n, big.NewInt(int64(label.offset-at.offset-isa.SlotSize)))
		var rest *big.Int
		if distance, rest = new(big.Int).QuoRem(bytes, big.NewInt(isa.SlotSize), new(big.Int)); rest.Sign() != 0 {
			return at.line.Errorf(v.offset, "this is not the start of an instruction: what is added to a label counts bytes")
		}
	}
	switch {
	case kind == isa.OperandJump && fitsSigned(distance, 16):
		ins.Offset = int16(distance.Int64())
	case kind == isa.OperandJump:
		return at.line.Errorf(v.offset, "a distance of %v does not fit in 16 bits: only gotol (ja32) reaches that far", distance)
	case fitsSigned(distance, 32):
		ins.Imm = int32(distance.Int64())
	default:
		return at.line.Errorf(v.offset, "a distance of %v does not fit in 32 bits", distance)
	}
	return nil
}

// nearestExit returns what the label "exit" means unless it is defined: the
// next exit instruction, or else the last.
func (at site) nearestExit() *symbol {
	exits := at.section.exits
	if len(exits) == 0 {
		return nil
	}
	return &symbol{section: at.section, offset: exits[min(sort.SearchInts(exits, at.offset), len(exits)-1)]}
}

// encodeCall encodes a call by name: to a label, a helper of Linux's, or an extern.
func (p *parser) encodeCall(ins *isa.Instruction, v value, at site) error {
	callee := p.named[v.plus]
	if id, ok := object.HelperID(v.plus); ok && ins.Src == 0 && v.n.Sign() == 0 && (callee == nil || !callee.defined() && !callee.declared) {
		ins.Imm = id
		return nil
	}
	ins.Src = object.SrcCallLocal
	if callee != nil && callee.section != nil {
		if !callee.section.isCode() {
			return at.line.Errorf(v.offset, "%q is data, and cannot be called", v.plus)
		}
		if callee.section == at.section && callee.bind == elf.STB_LOCAL {
			return p.encodeJump(ins, isa.OperandFarJump, v, at)
		}
	}
	addend, err := p.relocate(object.RelocCall, v, at)
	if err != nil {
		return err
	}
	if !fitsSigned(addend, 32) || addend.Int64()%isa.SlotSize != 0 {
		return at.line.Errorf(v.offset, "this is not the start of an instruction")
	}
	ins.Imm = int32(addend.Int64()/isa.SlotSize - 1)
	return nil
}

func (p *parser) encodeWide(code []isa.Instruction, v value, at site) (err error) {
	n := v.n
	if !v.isNumber() {
		if n, err = p.relocate(object.RelocWide, v, at); err != nil {
			return err
		}
	}
	if !fits(n, 64) {
		return at.line.Errorf(v.offset, "%v does not fit in 64 bits", n)
	}
	code[0].Imm, code[1].Imm = int32(bitsOf(n)), int32(bitsOf(n)>>32)
	return nil
}

func (p *parser) encodeInteger(size int, v value, at site) error {
	v, err := p.simplify(v, at)
	if err != nil {
		return err
	}
	n := v.n
	if !v.isNumber() {
		kind := object.RelocAbs64
		switch {
		case size < 4:
			return at.line.Errorf(v.offset, "%q is an address, which needs .quad", v.plus)
		case size == 4 && at.section.flags&elf.SHF_ALLOC == 0:
			kind = object.RelocNoDyld32
		case size == 4:
			kind = object.RelocAbs32
		}
		if n, err = p.relocate(kind, v, at); err != nil {
			return err
		}
	}
	if !fits(n, size*8) {
		return at.line.Errorf(v.offset, "%v does not fit in %d bits", n, size*8)
	}
	var word [8]byte
	p.Order.Binary().PutUint64(word[:], bitsOf(n))
	if p.Order == isa.BigEndian {
		copy(word[:], word[8-size:])
	}
	copy(at.section.data[at.offset:], word[:size])
	return nil
}

// relocate leaves the address of v's symbol to the linker, and returns what the
// linker must add to it. As in LLVM, a local symbol is named by its section.
func (p *parser) relocate(kind int, v value, at site) (addend *big.Int, err error) {
	s := p.symbol(v.plus)
	switch {
	case s.section == nil && (!p.linkable || strings.HasPrefix(s.name, ".L")):
		return nil, p.undefined(v.plus, v, at)
	case s.section != nil && s.section.isDWARF():
		return nil, at.line.Errorf(v.offset, "%q is in %s, and DWARF is left out", s.name, s.section.name)
	}
	r := relocation{offset: at.offset, kind: kind, symbol: s, line: at.line, column: v.offset}
	addend = v.n
	if s.section != nil && s.bind == elf.STB_LOCAL {
		r.symbol, r.within = nil, s.section
		addend = new(big.Int).Add(addend, big.NewInt(int64(s.offset)))
	}
	at.section.relocations = append(at.section.relocations, r)
	return addend, nil
}
