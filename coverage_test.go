package bpfvm_test

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func countsOf(c *bpfvm.Coverage) (counts []uint64) {
	for _, count := range c.Counts() {
		counts = append(counts, count)
	}
	return counts
}

func wantCounts(t *testing.T, c *bpfvm.Coverage, want ...uint64) {
	t.Helper()
	if got := countsOf(c); !slices.Equal(got, want) {
		t.Errorf("the counts are %v, want %v", got, want)
	}
}

func TestCoverageOfKnownPrograms(t *testing.T) {
	thrice := func(c *bpfvm.Call) (_ uint64, err error) {
		for i := uint64(0); i < 3 && err == nil; i++ {
			_, err = c.Invoke(c.Arg(0), i)
		}
		return 0, err
	}
	leave := func(*bpfvm.Call) (uint64, error) { runtime.Goexit(); return 0, nil }
	for _, test := range []struct {
		name, source string
		want         []uint64
	}{
		{"loop", "r1 = 5; top: r1 -= 1; if r1 != 0 goto top; exit", []uint64{1, 5, 5, 1}},
		{"both ways", "r1 = 0 ll; top: if r1 & 1 goto odd; r0 += 1; goto on; odd: r0 += 2; on: r1 += 1; if r1 < 5 goto top; exit", []uint64{1, 5, 3, 3, 2, 5, 5, 1}},
		{"jumps to the next", "goto +0; if r0 == 0 goto +0; may_goto +0; exit", []uint64{1, 1, 1, 1}},
		{"local calls", "call f; call f; exit; f: call g; call g; exit; g: r0 += 1; exit", []uint64{1, 1, 1, 2, 2, 2, 4, 4}},
		{"callback", "r1 = code_addr(f); call 1; exit; f: if r1 == 0 goto +1; r0 = 1; exit", []uint64{1, 1, 1, 3, 2, 3}},
		{"fault in a fused pair", "r0 = 1; r3 = r1; r3 += r0; r3 = *(u64 *)(r3 + 0); r0 = 2; exit", []uint64{1, 1, 1, 1, 0, 0}},
		{"fault in a callee", "call f; r0 = 1; exit; f: r0 = 0; r0 = *(u8 *)(r0 + 0); exit", []uint64{1, 0, 0, 1, 1, 0}},
		{"packet load past the end", "r0 = *(u8 *)skb[9]; exit", []uint64{1, 0}},
		{"budget", "top: r0 += 1; r0 += 1; if r0 != 1 goto top; exit", []uint64{34, 33, 33, 0}},
		{"the goroutine ends", "r0 = 1; call 2; r0 = 2; exit", []uint64{1, 1, 0, 0}},
	} {
		for _, traced := range []bool{false, true} {
			t.Run(fmt.Sprint(test.name, " traced=", traced), func(t *testing.T) {
				options := withHelpers(bpfvm.Auto, thrice, leave)
				options.Coverage, options.Budget = new(bpfvm.Coverage), 100
				runner := mustProgram(t, test.source, options).NewRunner()
				if traced {
					runner.SetTrace(func(*bpfvm.Step) {})
				}
				var run sync.WaitGroup
				run.Go(func() { _, _ = runner.Run(nil) })
				run.Wait()
				wantCounts(t, options.Coverage, test.want...)
			})
		}
	}
}

func TestCoverageThroughTailCalls(t *testing.T) {
	var self, last *bpfvm.Program
	options := withHelpers(bpfvm.Auto, func(c *bpfvm.Call) (uint64, error) {
		if c.Input()[0]++; c.Input()[0] < 4 {
			return c.TailCall(self)
		}
		return c.TailCall(last)
	})
	options.Coverage = new(bpfvm.Coverage)
	self, last = mustProgram(t, "r0 = 1; call 1; r0 = 2; exit", options), mustProgram(t, "r0 = 7; exit", options)
	wantResult(t, self, []byte{0}, 7)
	wantCounts(t, options.Coverage, 4, 4, 0, 0, 1, 1)
}

func TestCoverageAddsUpAcrossGoroutinesAndLoads(t *testing.T) {
	const source, goroutines, runs = "r1 = 3; top: r1 -= 1; if r1 != 0 goto top; exit", 8, 200
	options := bpfvm.Options{Coverage: new(bpfvm.Coverage)}
	shared := mustProgram(t, source, options)
	var all sync.WaitGroup
	for range goroutines {
		own := mustProgram(t, source, options)
		all.Go(func() {
			for range runs / 2 {
				wantResult(t, shared, nil, 0)
				wantResult(t, own.NewRunner(), nil, 0)
			}
			runtime.GC() // Counts must outlive their machines.
			if counts := countsOf(options.Coverage); counts[1] != 3*counts[0] {
				t.Error("the counts include part of a run:", counts)
			}
		})
	}
	all.Wait()
	const n = goroutines * runs
	wantCounts(t, options.Coverage, n, 3*n, 3*n, n)
}

// A trace takes one instruction at a time and shares nothing with the counters.
func TestCoverageAgreesWithTheTrace(t *testing.T) {
	budgets := []uint64{1009, 0}
	if testing.Short() {
		budgets = budgets[:1]
	}
	for _, w := range workloads.All() {
		spec, err := bpfvm.Parse(w.ELF)
		if err != nil {
			t.Fatal(err)
		}
		for _, budget := range budgets {
			for _, input := range [][]byte{w.Input, w.Input[:100]} {
				steps, coverage := map[int]uint64{}, new(bpfvm.Coverage)
				traced := mustFind(t, mustLoad(t, spec, bpfvm.Options{Engine: bpfvm.Interpreter, Budget: budget}), "").NewRunner()
				traced.SetTrace(func(s *bpfvm.Step) { steps[s.Instruction]++ })
				want, wantErr := traced.Run(slices.Clone(input))
				got, err := mustFind(t, mustLoad(t, spec, bpfvm.Options{Coverage: coverage, Budget: budget}), "").Run(slices.Clone(input))
				if got != want || fmt.Sprint(err) != fmt.Sprint(wantErr) {
					t.Errorf("%s gives %#x and %v with coverage, but %#x and %v without", w.Name, got, err, want, wantErr)
				}
				for location, count := range coverage.Counts() {
					if count != steps[location.Instruction] {
						t.Fatalf("%s: %+v counts %d, but ran %d times", w.Name, location, count, steps[location.Instruction])
					}
				}
			}
		}
	}
}

func TestCoverageNeedsTheInterpreter(t *testing.T) {
	_, err := bpfvm.Load(specOf("exit"), &bpfvm.Options{Engine: bpfvm.Compiler, Coverage: new(bpfvm.Coverage)})
	wantError(t, err, "coverage needs the interpreter")
	if errors.Is(err, errors.ErrUnsupported) {
		t.Error("the error blames the platform")
	}
}

func ExampleCoverage() {
	var coverage bpfvm.Coverage
	program := load(`
		r0 = 1
		if r2 == 0 goto done
		r0 = 2
	done:
		exit`, &bpfvm.Options{Coverage: &coverage})

	fmt.Println(program.Run(nil))
	fmt.Println(&coverage)
	// Output:
	// 1 <nil>
	// 3 of 4 instructions (75.0%), 1 of 2 branches (50.0%)
}
