package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/workloads"
)

func init() {
	register(suite{name: "scale", title: "Compiling large programs", order: 50, run: runScale})
}

// A shape is a kind of large program. Its piece returns a few instructions that
// keep the input in r1 and leave r9 free for counting.
type shape struct {
	name  string
	piece func(*rand.Rand) []string
}

var shapes = []shape{
	{"straight-line", func(r *rand.Rand) []string { return work(r, 1) }},
	{"branchy", func(r *rand.Rand) []string {
		then, otherwise := work(r, 1+r.IntN(4)), work(r, 1+r.IntN(4))
		test := fmt.Sprintf("if %s %s %s goto +%d", register64(r), choose(r, ">", "s<", "<=", "!="), register64(r), len(then)+1)
		return slices.Concat([]string{test}, then, []string{fmt.Sprintf("goto +%d", len(otherwise))}, otherwise)
	}},
	{"many loops", func(r *rand.Rand) []string {
		body := work(r, 4+r.IntN(12))
		return slices.Concat([]string{"r9 = 0"}, body, []string{"r9 += 1", fmt.Sprintf("if r9 < %d goto -%d", 2+r.IntN(20), len(body)+2)})
	}},
}

var workRegisters = []string{"r0", "r2", "r3", "r4", "r5", "r6", "r7"}

func choose(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func register64(r *rand.Rand) string { return choose(r, workRegisters...) }

// work returns at least n instructions. They update registers rather than replace
// them, so an optimiser can drop few of them.
func work(r *rand.Rand, n int) []string {
	var lines []string
	for len(lines) < n {
		dst := register64(r)
		switch r.IntN(8) {
		case 0:
			lines = append(lines, fmt.Sprintf("r8 = *(u32 *)(r1 + %d)", 4*r.IntN(512)), dst+" += r8")
		case 1:
			lines = append(lines, fmt.Sprintf("r8 = *(u64 *)(r10 - %d)", 8+8*r.IntN(32)), dst+" ^= r8")
		case 2:
			lines = append(lines, fmt.Sprintf("*(u64 *)(r10 - %d) = %s", 8+8*r.IntN(32), dst))
		case 3:
			lines = append(lines, fmt.Sprintf("*(u64 *)(r1 + %d) = %s", 8*r.IntN(256), dst))
		case 4:
			lines = append(lines, fmt.Sprintf("%s %s %d", dst, choose(r, "+=", "*=", "^="), r.Int32()|1))
		default:
			if src := register64(r); src != dst {
				lines = append(lines, dst+choose(r, " += ", " -= ", " ^= ")+src)
			}
		}
	}
	return lines
}

// generate returns a program of exactly size instructions.
func (s shape) generate(size int) *bpfvm.Spec {
	random := rand.New(rand.NewPCG(1, uint64(size)))
	var lines, end []string
	for i, register := range workRegisters {
		lines = append(lines, fmt.Sprintf("%s = *(u64 *)(r1 + %d)", register, 64+8*i))
		end = append(end, "r0 += "+register)
	}
	end = append(end, "exit")
	for len(lines)+len(end) < size {
		piece := s.piece(random)
		if len(lines)+len(piece)+len(end) > size {
			piece = []string{"r0 += r2"}
		}
		lines = append(lines, piece...)
	}
	return assemble(strings.Join(append(lines, end...), "\n"))
}

func runScale(s *session) error {
	sizes := []int{1000, 10_000, 100_000, 1_000_000}
	if s.quick {
		sizes = sizes[:2]
	}
	t := table{{"Shape", "Instructions", "ms", "Growth", "MiB allocated", "Growth"}}
	for _, shape := range shapes {
		lastTime, lastBytes := missing, missing
		for _, size := range sizes {
			ns, bytes, err := compileCost(shape.generate(size), min(s.rounds, max(2, 1_000_000/size)))
			if err != nil {
				return err
			}
			t.add(shape.name, count(size), ratio(ns/1e6), figure(ns/lastTime), ratio(bytes/(1<<20)), figure(bytes/lastBytes))
			lastTime, lastBytes = ns, bytes
		}
	}
	s.print(t)
	return nil
}

// compileCost returns the least time and memory that loading spec takes, and
// checks the compiled code against the interpreter.
func compileCost(spec *bpfvm.Spec, rounds int) (ns, bytes float64, err error) {
	input := workloads.Named("noop").Input
	reference, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Interpreter})
	if err != nil {
		return 0, 0, err
	}
	want, err := runAndClose(reference, slices.Clone(input))
	if err != nil {
		return 0, 0, err
	}
	ns, bytes = math.Inf(1), math.Inf(1)
	for range rounds {
		var before, after runtime.MemStats
		runtime.GC()
		runtime.GC() // which empties the compiler's pools, so that every size pays for all its memory
		runtime.ReadMemStats(&before)
		start := time.Now()
		module, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Compiler})
		if err != nil {
			return 0, 0, err
		}
		ns = min(ns, float64(time.Since(start)))
		runtime.ReadMemStats(&after)
		bytes = min(bytes, float64(after.TotalAlloc-before.TotalAlloc))
		if got, err := runAndClose(module, slices.Clone(input)); got != want || err != nil {
			return 0, 0, wrong(got, want, err)
		}
	}
	return ns, bytes, nil
}
