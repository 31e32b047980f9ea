package regalloc_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/passes"
	"github.com/bpfvm/bpfvm/internal/engine/compiler/regalloc"
	"github.com/bpfvm/bpfvm/internal/testing/compilertest"
)

// awkward is a target with few registers and every kind of demand.
func awkward(v *ir.Value) (d regalloc.Demand) {
	switch v.Op {
	case ir.Materialize:
		d.Inline = 1
	case ir.Add:
		d.Spilled, d.Reuses = 3, 3
	case ir.Sub:
		d.Late, d.Reuses = 2, 1
	case ir.Xor:
		d.Temp, d.Late = true, 1
	case ir.Div:
		d.Late, d.Clobbers, d.Result = 2, regalloc.SetOf(0, 1), regalloc.SetOf(1)
	}
	return d
}

// randomProgram jumps anywhere, and keeps more values live than there are registers.
func randomProgram(random *rand.Rand) string {
	var lines []string
	n := 5 + random.IntN(60)
	for i := range n {
		dst, src, slot := random.IntN(10), random.IntN(10), 8+8*random.IntN(6)
		choices := []string{
			fmt.Sprintf("r%d += r%d", dst, src), fmt.Sprintf("r%d -= r%d", dst, src), fmt.Sprintf("r%d ^= r%d", dst, src),
			fmt.Sprintf("r%d /= r%d", dst, src), fmt.Sprintf("r%d = r%d", dst, src), fmt.Sprintf("r%d += %d", dst, 1+slot),
			fmt.Sprintf("r%d = *(u64 *)(r10 - %d)", dst, slot), fmt.Sprintf("*(u64 *)(r10 - %d) = r%d", slot, src),
			fmt.Sprintf("r%d = *(u8 *)(r%d + 0)", dst, src), fmt.Sprintf("if r%d > r%d goto L%d", dst, src, random.IntN(n)),
		}
		if random.IntN(30) == 0 {
			choices = []string{"call 1"}
		}
		lines = append(lines, fmt.Sprintf("L%d: %s", i, choices[random.IntN(len(choices))]))
	}
	return strings.Join(lines, "\n") + "\nr0 += r6; r0 += r7; r0 += r8; r0 += r9; exit"
}

// TestOperandsAreWhereTheyAreSaidToBe follows random paths through allocated code,
// with a fresh number for each result, and checks that every operand holds its value.
func TestOperandsAreWhereTheyAreSaidToBe(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 400 {
		source := randomProgram(random)
		f := compilertest.Build(compilertest.Link(t, source))
		f.Tidy()
		for _, pass := range slices.Concat(passes.Early, passes.Late) {
			if pass.Required || pass.Name == "promote" {
				pass.Run(f)
			}
		}
		a := regalloc.Allocate(f, regalloc.Set(1)<<(5+random.IntN(6))-1, awkward)
		for range 10 {
			if err := follow(a, random); err != nil {
				t.Fatalf("%v\n%s\n%v", err, source, f)
			}
		}
	}
}

func follow(a *regalloc.Allocation, random *rand.Rand) error {
	places, values, next := map[regalloc.Loc]int{}, map[*ir.Value]int{}, 0
	valueOf := func(v *ir.Value) int {
		if v.Op.IsFloating() {
			return -1 - int(v.ID)
		}
		return values[v]
	}
	for b, steps := a.Func.Blocks[0], 0; steps < 200; steps++ {
		for _, inst := range a.Blocks[b.Index] {
			v := inst.Value
			if inst.IsMove {
				if places[inst.Args[0]] = places[inst.Args[1]]; v != nil {
					places[inst.Args[0]] = valueOf(v)
				}
				continue
			}
			d := awkward(v)
			clobbered := d.Clobbers
			if d.Temp {
				clobbered |= 1 << inst.Temp
			}
			if v.Op.HasResult() {
				clobbered |= 1 << inst.Result
			}
			for i, arg := range v.Args {
				r, inRegister := inst.Args[i].Reg()
				if !d.Inline.Has(i) && places[inst.Args[i]] != valueOf(arg) || inRegister && d.Late.Has(i) && clobbered.Has(r) {
					return fmt.Errorf("%s: argument %d is not safe in place %d", v.Long(), i, inst.Args[i])
				}
			}
			maps.DeleteFunc(places, func(loc regalloc.Loc, _ int) bool {
				r, inRegister := loc.Reg()
				return inRegister && (v.Op.IsCall() || clobbered.Has(r))
			})
			if next++; v.Op == ir.Materialize {
				values[v], places[regalloc.Loc(inst.Result)] = valueOf(v.Args[0]), valueOf(v.Args[0])
			} else if v.Op.HasResult() {
				values[v], places[regalloc.Loc(inst.Result)] = next, next
			}
		}
		if len(b.Succs) == 0 {
			return nil
		}
		edge, arrived := b.Succs[random.IntN(len(b.Succs))], map[*ir.Value]int{}
		for _, phi := range edge.Phis {
			arrived[phi] = valueOf(phi.Args[edge.Back])
		}
		maps.Copy(values, arrived)
		b = edge.Block
	}
	return nil
}
