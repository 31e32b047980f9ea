package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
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

// largest is measured apart from the other sizes, because its code in the heap would put off their collections.
const largest = 1_000_000

func runScale(s *session) error {
	t := table{{"Shape", "Instructions", "ms", "Growth", "MiB allocated", "Growth"}}
	for _, shape := range shapes {
		sizes := []int{1000, 10_000, 100_000}
		if s.quick {
			sizes = sizes[:2]
		}
		costs, err := compileCosts(shape, sizes, min(s.rounds, 15))
		if err != nil {
			return err
		}
		if !s.quick {
			last, err := compileCosts(shape, []int{largest}, min(s.rounds, 3))
			if err != nil {
				return err
			}
			sizes, costs = append(sizes, largest), append(costs, last...)
		}
		before := cost{missing, missing}
		for i, c := range costs {
			t.add(shape.name, count(sizes[i]), ratio(c.ns/1e6), figure(c.ns/before.ns), ratio(c.bytes/(1<<20)), figure(c.bytes/before.bytes))
			before = c
		}
	}
	s.print(t)
	s.note("Each load starts with no spare memory, as a process's first does.")
	s.note("Each figure is the median of up to 15 loads, or 3 of the largest. The best would favour a small program, which can fit between a neighbour's bursts.")
	return nil
}

type cost struct{ ns, bytes float64 }

// compileCosts loads a program of each size in turn, and returns the one of its costs that took the median time.
func compileCosts(shape shape, sizes []int, rounds int) ([]cost, error) {
	specs, all := make([]*bpfvm.Spec, len(sizes)), make([][]cost, len(sizes))
	for i, size := range sizes {
		specs[i] = shape.generate(size)
	}
	for range rounds {
		for i, spec := range specs {
			c, err := compileCost(spec)
			if err != nil {
				return nil, err
			}
			all[i] = append(all[i], c)
		}
	}
	medians := make([]cost, len(sizes))
	for i, costs := range all {
		slices.SortFunc(costs, func(a, b cost) int { return cmp.Compare(a.ns, b.ns) })
		medians[i] = costs[len(costs)/2]
	}
	return medians, nil
}

// compileCost loads spec once, and checks the compiled code against the interpreter.
func compileCost(spec *bpfvm.Spec) (cost, error) {
	input := workloads.Named("noop").Input
	reference, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Interpreter})
	if err != nil {
		return cost{}, err
	}
	want, err := runAndClose(reference, slices.Clone(input))
	if err != nil {
		return cost{}, err
	}
	var before, after runtime.MemStats
	// Every size must pay for all its memory. Two collections empty the compiler's pools. A small
	// load would still inherit the pages of a larger one, and be spared all of its page faults.
	runtime.GC()
	debug.FreeOSMemory()
	runtime.ReadMemStats(&before)
	start := time.Now()
	module, err := bpfvm.Load(spec, &bpfvm.Options{Engine: bpfvm.Compiler})
	if err != nil {
		return cost{}, err
	}
	took := time.Since(start)
	runtime.ReadMemStats(&after)
	if got, err := runAndClose(module, slices.Clone(input)); got != want || err != nil {
		return cost{}, wrong(got, want, err)
	}
	return cost{float64(took), float64(after.TotalAlloc - before.TotalAlloc)}, nil
}
