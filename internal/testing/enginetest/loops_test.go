package enginetest

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/isa"
)

var loops = flag.Uint64("loops", 3000, "how many single loops to generate")

// edgeLoop returns a loop whose counter starts near its limit, and both near where some width wraps.
func edgeLoop(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	edges := []int64{0, 0, 0, 40, math.MaxInt32, math.MinInt32, math.MaxUint32, 1 << 61, -1 << 61, math.MaxInt64}
	steps := []int64{1, 1, 1, 2, 3, 4, 8, 7, 1<<20 - 1, 1 << 19}
	step := steps[random.IntN(len(steps))] * (1 - 2*random.Int64N(2))
	limit := edges[random.IntN(len(edges))] + random.Int64N(9) - 4
	start := limit - step*(random.Int64N(50)-3) + random.Int64N(3)*random.Int64N(2)
	if random.IntN(8) == 0 {
		start += (random.Int64N(3) - 1) << 32
	}
	// Either end may be known only by its range, or follow the input's length.
	setUp := fmt.Sprintf("r6 = %d ll; r7 = %d ll;", start, limit) + pick("", "", "", "",
		"r3 = r2; r3 &= 3; r6 += r3;", "r3 = r2; r3 &= 8; r7 += r3;", "r7 += r2;", "r6 += r2;", "r6 += r2; r7 += r2;")

	width := func() string { return pick("r", "w") }
	advance := fmt.Sprintf("%s6 += %d;", width(), step)
	tested := pick("r8 = r6;", "r8 = r6;", fmt.Sprintf("r8 = r6; %s8 += %d;", width(), random.Int64N(5)-2), fmt.Sprintf("r8 = r6; %s8 += %d;", width(), step))
	operands := []string{"8", "7"}
	if random.IntN(4) == 0 {
		slices.Reverse(operands)
	}
	w := width()
	test := fmt.Sprintf("if %s%s %s %s%s goto", w, operands[0], pick("!=", "!=", "==", "<", "<=", ">", ">=", "s<", "s<=", "s>", "s>="), w, operands[1])

	// What the compiler believes of the counter decides these accesses and branches.
	body := "r0 *= 3; r0 += r6;" + pick("", "",
		"r3 = r1; r3 += r6; r3 = *(u8 *)(r3 + 0); r0 ^= r3;",
		fmt.Sprintf("r3 = %d ll; r3 += r6; r3 += r10; *(u8 *)(r3 - 64) = r0;", -limit),
		fmt.Sprintf("if %s6 %s %d goto +1; r0 ^= 5;", width(), pick("<", "s<", ">", "s>"), int32(limit)))
	loop := pick(
		body+advance+tested+test+" top",
		body+tested+advance+test+" top",
		tested+test+" done;"+body+advance+"goto top",
		body+advance+tested+test+" done; goto top")
	return strings.ReplaceAll(setUp+"top:"+loop+"; done: r0 ^= r6; exit", ";", "\n")
}

// A wrong count of trips would unroll a loop wrongly or drop its budget check, and
// a wrong range for its counter would drop a bounds check.
func TestLoopsAtTheEdges(t *testing.T) {
	compiled := Engines()[1]
	if !compiled.Supported() {
		t.Skip("this platform has no compiler")
	}
	const budget = 1000
	count, finished := *loops, 0
	if testing.Short() {
		count /= 10
	}
	input := make([]byte, 64)
	fill(input, 1, 1, isa.LittleEndian)
	for seed := range count {
		source := edgeLoop(rand.New(rand.NewPCG(seed, 0)))
		spec := bpfvm.NewSpec(asm.MustAssemble(source), isa.LittleEndian)
		load := func(engine bpfvm.Engine, budget uint64) *bpfvm.Program {
			module, err := bpfvm.Load(spec, &bpfvm.Options{Engine: engine, Budget: budget})
			if err != nil {
				t.Fatal(err)
			}
			program, err := module.Program("")
			if err != nil {
				t.Fatal(err)
			}
			return program
		}
		subject, exact, lenient := load(bpfvm.Compiler, budget), load(bpfvm.Interpreter, budget), load(bpfvm.Interpreter, 2*budget+Slack)
		for _, length := range []int{0, 1, 11, 40, 64} {
			var got, want outcome
			got.r0, got.err = subject.Run(input[:length])
			if want.r0, want.err = exact.Run(input[:length]); want.outOfBudget() && got.outOfBudget() {
				continue
			} else if want.outOfBudget() {
				want.r0, want.err = lenient.Run(input[:length])
			}
			if err := got.compare(&want); err != nil {
				t.Fatalf("seed %d, on %d bytes: %v\n\n%s", seed, length, err, source)
			}
			if want.err == nil {
				finished++
			}
		}
	}
	if finished < int(count) {
		t.Errorf("only %d runs of %d loops finished", finished, count)
	}
}
