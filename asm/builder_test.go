package asm

import (
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/isa"
)

// build makes one instance of a form, with r1 as dst, r2 as src, -8 as the offset and 5 as the constant.
func build(b *Builder, form *isa.Form) {
	source := Imm(5)
	if form.Has(isa.OperandSrc) {
		source = Reg(isa.R2)
	}
	switch op := form.Op; {
	case op == isa.MovSX:
		b.SignExtend(form.Width, isa.R1, isa.Width(form.Fixed.Offset), isa.R2)
	case isUnary(op):
		b.Unary(op, form.Width, isa.R1)
	case op.IsALU():
		b.ALU(op, form.Width, isa.R1, source)
	case op.IsCondition():
		b.JumpIf(op, form.Width, isa.R1, source, "end")
	case op == isa.Load, op == isa.LoadSX, op == isa.LoadAcquire:
		b.Load(op, form.Width, isa.R1, isa.R2, -8)
	case op == isa.Store, op.IsAtomic():
		b.Store(op, form.Width, isa.R1, -8, source)
	case op == isa.LoadPacket && form.Has(isa.OperandSrc):
		b.LoadPacket(form.Width, source, 5)
	case op == isa.LoadPacket:
		b.LoadPacket(form.Width, Imm(2), 3)
	case op == isa.LoadImm64:
		b.LoadImm64(isa.R1, 1<<63|5)
	case op == isa.LoadCodeAddress:
		b.LoadCodeAddress(isa.R1, "end")
	case form.Has(isa.OperandNext):
		b.LoadAddress(op, isa.R1, 5, -8)
	case op.IsWide():
		b.LoadAddress(op, isa.R1, 5, 0)
	default:
		map[isa.Op]func(){
			isa.Jump: func() { b.Jump("end") }, isa.MayGoto: func() { b.MayGoto("end") }, isa.Exit: b.Exit,
			isa.CallHelper: func() { b.Call(5) }, isa.CallBTF: func() { b.CallBTF(5) },
			isa.CallLocal: func() { b.CallLocal("end") }, isa.CallRegister: func() { b.CallRegister(isa.R1) },
		}[op]()
	}
}

func TestBuilderAgreesWithTheAssembler(t *testing.T) {
	operands := strings.NewReplacer("{dst}", "1", "{src}", "2", "{imm}", "5", "{+off}", "-8", "{+next}", "-8",
		"{jump}", "end", "{far}", "end", "{imm64}", "0x8000000000000005")
	for form := range isa.Forms() {
		source := operands.Replace(form.Mnemonic)
		if source == "ja32 end" || source == "call imm %r5" {
			continue // the builder picks the first where it must, and never the second
		}
		var b Builder
		build(&b, form)
		b.Label("end")
		b.Exit()
		if got, err := b.Build(); err != nil || !slices.Equal(got, MustAssemble(source+"\nend: exit")) {
			t.Errorf("%s: got %v, %v", source, got, err)
		}
	}
}

func TestBuilderJumpsFar(t *testing.T) {
	var b Builder
	b.Label("top")
	b.Emit(slices.Repeat(MustAssemble("r0 += 1"), 1<<15)...)
	b.Jump("top")
	if code, err := b.Build(); err != nil || isa.Format(code, 1<<15) != "gotol -32769" {
		t.Errorf("got %v", err)
	}
	b.JumpIf(isa.JumpEq, 64, isa.R0, Imm(0), "top")
	if _, err := b.Build(); err == nil || !strings.Contains(err.Error(), "only Jump reaches that far") {
		t.Errorf("got %v", err)
	}
}

func TestBuilderMistakes(t *testing.T) {
	for want, mistake := range map[string]func(*Builder){
		`the label "a" is not defined`:   func(b *Builder) { b.Jump("a") },
		`the label "a" is defined twice`: func(b *Builder) { b.Label("a"); b.Label("a") },
		"ALU cannot make that operation": func(b *Builder) { b.ALU(isa.Store, 64, isa.R0, Imm(0)) },
		"for a width of 16 bits":         func(b *Builder) { b.ALU(isa.Add, 16, isa.R0, Imm(0)) },
		"Store has no such instruction":  func(b *Builder) { b.Store(isa.AtomicAdd, 64, isa.R0, 0, Imm(1)) },
		"there is no register r16":       func(b *Builder) { b.ALU(isa.Mov, 64, 16, Imm(0)) },
		"next_imm is unused":             func(b *Builder) { b.LoadAddress(isa.LoadMapByFD, isa.R1, 3, 8) },
	} {
		var b Builder
		mistake(&b)
		b.Exit()
		if _, err := b.Build(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
