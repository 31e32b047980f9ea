package interp

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
)

// What each instruction does is tested in enginetest. These tests are of what only the interpreter promises.

// indexes is an Observer that lists the instructions.
type indexes []int

func (i *indexes) Before(_ *sandbox.Machine, index int, _ *sandbox.Helper) { *i = append(*i, index) }
func (*indexes) MayWrite(*sandbox.Machine, uint64, []byte)                 {}
func (*indexes) After(*sandbox.Machine, int, error)                        {}

// The inner and the outer loop must together count each instruction once.
func TestEveryBudgetStopsAtItsInstruction(t *testing.T) {
	const source = `
		r6 = 0x100000000 ll
		top: *(u64 *)(r10 - 8) = r6; r0 = *(s8 *)(r10 - 8); r3 = *(u8 *)(r1 + 0); lock *(u64 *)(r10 - 8) += r6
		call f; may_goto +0; r6 += 1; if w6 < 3 goto top; exit
		f: r0 = be16 r0; exit`
	code := asm.MustAssemble(strings.ReplaceAll(source, ";", "\n"))
	iteration := []int{2, 3, 4, 5, 6, 11, 12, 7, 8, 9}
	path := slices.Concat([]int{0}, iteration, iteration, iteration, []int{10})
	for _, order := range []isa.ByteOrder{isa.LittleEndian, isa.BigEndian} {
		for _, observed := range []bool{false, true} {
			for budget := 1; budget <= len(path); budget++ {
				layout := &sandbox.Layout{Object: object.FromCode(code, order), Budget: uint64(budget)}
				linked, err := link.Link(layout, []int{0}, nil)
				if err != nil {
					t.Fatal(err)
				}
				m, seen := sandbox.NewMachine(layout, 0), indexes(nil)
				if observed {
					m.Observer = &seen
				}
				m.Begin([]byte{0})
				_, err = New(linked).Run(m, 0)
				v, stopped := errors.AsType[*sandbox.Violation](err)
				if stopped != (budget < len(path)) || stopped && (v.Kind != sandbox.OutOfBudget || m.Trail[0].Index != path[budget]) {
					t.Errorf("a budget of %d gives error %v at %v", budget, err, m.Trail)
				}
				if observed && !slices.Equal(seen, path[:budget]) {
					t.Errorf("on a budget of %d the observer saw %v", budget, seen)
				}
			}
		}
	}
}

// A form that fell to the outer loop would still be right, so nothing else would show that it had become slow.
func TestCommonInstructionsStayInTheInnerLoop(t *testing.T) {
	for form := range isa.Forms() {
		op := form.Op
		common := op.IsALU() && op != isa.ToBigEndian && op != isa.ToLittleEndian || op.IsCondition() ||
			slices.Contains([]isa.Op{isa.Jump, isa.Load, isa.LoadSX, isa.Store, isa.LoadImm64}, op)
		if common && decode(&link.Instruction{Op: op, Width: form.Width}, isa.LittleEndian).op == slow {
			t.Errorf("%s is left to the outer loop", form.LLVM)
		}
	}
}
