package enginetest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/progen"
	"github.com/bpfvm/bpfvm/isa"
)

// withRegisters returns lines that run form on dst and src, and fold all that
// it may have changed into the word at r10-8. It is nil if there is no such instruction.
func withRegisters(form *isa.Form, dst, src isa.Register) (lines []string) {
	emit := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	set := func(r isa.Register, value string) {
		if r != isa.R10 {
			emit("r%d = %s", r, value)
		}
	}
	ins, registers := form.Fixed, []isa.Register{isa.R0, dst, src}
	ins.Dst = dst
	if form.Has(isa.OperandSrc) {
		ins.Src = src
	}
	if ins.Writes().Has(isa.R10) {
		return nil
	}
	for i, r := range registers {
		set(r, fmt.Sprintf("map_val(map_by_idx(%d)) + %d", progen.DataRef, 8*((int(dst)+3*int(src)+i)%32)))
		set(r, fmt.Sprintf("*(u64 *)(r%d + 0)", r))
	}
	switch op := form.Op; {
	case op == isa.CallRegister:
		set(dst, fmt.Sprint(progen.Mix))
	case op == isa.LoadPacket && src == isa.R10:
		ins.Imm = -int32(sandbox.FramePointer(0))
	case op == isa.LoadPacket:
		set(src, fmt.Sprint(int(src)))
	case op.IsCondition():
		ins.Offset = 1
	case op == isa.Load, op == isa.LoadSX, op == isa.LoadAcquire:
		set(src, "r10")
		ins.Offset = -8
	case form.Has(isa.OperandOffset):
		set(dst, "r10")
		ins.Offset = -16
	case form.Has(isa.OperandImm | isa.OperandImm64):
		ins.Imm = 5
	}
	emit("%s", isa.Format([]isa.Instruction{ins, {}}, 0))
	if form.Op.IsCondition() {
		emit("r0 += 1")
	}
	for i, r := range registers {
		emit("*(u64 *)(r10 - %d) = r%d", 24+8*i, r)
	}
	emit("r0 = *(u64 *)(r10 - 8)")
	for offset := 16; offset <= 40; offset += 8 {
		lines = append(lines, fmt.Sprintf("r1 = *(u64 *)(r10 - %d)", offset), "r0 *= 33", "r0 += r1")
	}
	return append(lines, "*(u64 *)(r10 - 8) = r0")
}

// Generated programs leave to chance whether a rare instruction meets r0, r10 or the same register twice.
func TestEveryRegisterAsEveryOperand(t *testing.T) {
	n := uint64(0)
	for form := range isa.Forms() {
		if !form.Has(isa.OperandDst|isa.OperandSrc) || form.Op > isa.LoadImm64 {
			continue
		}
		if n++; testing.Short() && n%8 != 0 {
			continue
		}
		p := &progen.Program{Seed: n, Length: 32}
		for dst := range isa.R10 + 1 {
			for src := range isa.R10 + 1 {
				if (dst == 0 || form.Has(isa.OperandDst)) && (src == 0 || form.Has(isa.OperandSrc)) {
					p.Lines = append(p.Lines, withRegisters(form, dst, src)...)
				}
			}
		}
		p.Lines = append(p.Lines, "exit")
		r, err := NewReference(p)
		if err != nil {
			t.Fatalf("%s: %v", form.LLVM, err)
		}
		if !r.Ran[len(r.Ran)-1] && !strings.HasPrefix(form.LLVM, "callx") { // which cannot call r10, its last
			t.Errorf("%s: the program does not run to its end: %v", form.LLVM, r.expectations[0].err)
		}
		if err := r.compare(share(configurations(), n)); err != nil {
			t.Errorf("%s: %v", form.LLVM, err)
		}
	}
}
