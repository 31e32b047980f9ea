package bpfvm_test

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

// tick counts in the input, in three instructions.
const tick = "r3 = *(u64 *)(r6 + 0); r3 += 1; *(u64 *)(r6 + 0) = r3;"

// endless holds ways to run for longer than anyone will wait. Each has the input in r6.
var endless = map[string]string{
	"jump":            "top:" + tick + "goto top",
	"counted":         "top:" + tick + "r0 += 1; if r0 != 0 goto top; exit",
	"nested":          "outer: w7 = 0; inner:" + tick + "w7 += 1; if w7 < 30000 goto inner; goto outer",
	"deeply nested":   "a: r7 = 0; b: r8 = 0; c: r9 = 0; d:" + tick + "r9 += 1; if r9 < 100 goto d; r8 += 1; if r8 < 100 goto c; r7 += 1; if r7 < 100 goto b; goto a",
	"irreducible":     "if r2 == 1 goto b; a:" + tick + "b:" + tick + "if r3 & 2 goto a; goto b",
	"long body":       "top:" + strings.Repeat(tick, 1000) + "goto top",
	"uneven arms":     "top: if r2 == 1 goto top;" + strings.Repeat(tick, 100) + "goto top",
	"one long arm":    "top: if r2 == 1 goto end;" + strings.Repeat(tick, 100) + "end: r0 += 1; goto top",
	"many short arms": "top:" + strings.Repeat("if r2 == 1 goto +3;"+tick, 100) + "goto top",
	"nested arms":     "top:" + strings.Repeat("if r2 == 1 goto end;"+tick, 30) + "end: r0 += 1; goto top",
	"in a callee":     "call f; exit; f:" + tick + "goto f",
	"calling":         "top: call f; goto top; f:" + strings.Repeat(tick, 50) + "exit",
	"call tree":       "r7 = 60; f:" + tick + "if r7 == 0 goto leaf; r7 -= 1; call f; call f; leaf: exit",
	"acyclic calls":   strings.Repeat("call pc+2; call pc+1; exit;", 60) + tick + "exit",
	"callx":           "r7 = code_addr(f); top: r1 = r6; callx r7; goto top; f: r6 = r1;" + tick + "exit",
	"helper":          "top:" + tick + "call 2; goto top",
	"callback":        "r1 = code_addr(f); r2 = r6; call 3; exit; f: r6 = r1;" + tick + "exit",
	"may_goto":        "top:" + tick + "may_goto top; goto top",
}

// endlessProgram returns one of endless, which first calls started.
func endlessProgram(t *testing.T, engine bpfvm.Engine, source string, budget uint64, started func()) *bpfvm.Program {
	options := withHelpers(engine, func(*bpfvm.Call) (uint64, error) { started(); return 0, nil }, doNothing,
		func(c *bpfvm.Call) (uint64, error) {
			for {
				if _, err := c.Invoke(c.Arg(0), c.Arg(1)); err != nil {
					return 0, err
				}
			}
		})
	options.Budget = budget
	return mustProgram(t, "r6 = r1; r7 = r2; call 1; r2 = r7;"+source, options)
}

func TestBudgetEndsEndlessPrograms(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for name, source := range endless {
			t.Run(name, func(t *testing.T) {
				for _, budget := range []uint64{1, 1000, 200_000} {
					if testing.Short() && budget != 1000 {
						continue
					}
					// The interpreter shows how far a program gets on exactly so many instructions.
					ticks := func(engine bpfvm.Engine, budget uint64) uint64 {
						input := word(0)
						wantFault(t, endlessProgram(t, engine, source, budget, func() {}), input, bpfvm.OutOfBudget, "")
						return binary.LittleEndian.Uint64(input)
					}
					if got, most := ticks(engine, budget), ticks(bpfvm.Interpreter, 2*budget+enginetest.Slack); got > most {
						t.Errorf("on a budget of %d it counted to %d, but the licence ends at %d", budget, got, most)
					}
				}
			})
		}
	})
}

func TestBudgetIsPerRun(t *testing.T) {
	const source = "r0 += 1; if r0 < r2 goto -2; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		// Around the size of the slices in which the budget is handed out.
		for _, turns := range []int{1, 32767, 32768, 65536, 100_000} {
			needs, input := uint64(2*turns+1), make([]byte, turns)
			runner := mustProgram(t, source, bpfvm.Options{Engine: engine, Budget: needs}).NewRunner()
			wantFault(t, runner, make([]byte, needs+enginetest.Slack), bpfvm.OutOfBudget, "")
			wantResult(t, runner, input, uint64(turns))
			wantResult(t, runner, input, uint64(turns))
			if engine == bpfvm.Interpreter {
				wantFault(t, mustProgram(t, source, bpfvm.Options{Engine: engine, Budget: needs - 1}), input, bpfvm.OutOfBudget, "instruction 2: exit")
			}
		}
	})
}

func TestBudgetStopsStraightCode(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		code := append(slices.Repeat(assemble("r0 += r2; r2 ^= r0"), enginetest.Slack/2+100), assemble("exit")...)
		module := mustLoad(t, bpfvm.NewSpec(code, isa.LittleEndian), bpfvm.Options{Engine: engine, Budget: 10})
		wantFault(t, mustFind(t, module, ""), nil, bpfvm.OutOfBudget, "")
	})
}

func TestMayGotoAllowance(t *testing.T) {
	if testing.Short() {
		t.Skip("takes millions of turns")
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, "call f; call f; exit; f: may_goto done; r0 += 1; goto f; done: exit", bpfvm.Options{Engine: engine}).NewRunner()
		wantResult(t, runner, nil, 2*sandbox.MayGotoAllowance)
		wantResult(t, runner, nil, 2*sandbox.MayGotoAllowance)
	})
}

func TestEachCallHasItsOwnMayGotos(t *testing.T) {
	// It returns 1 if it has an allowance, and leaves none of that. Helper 1 sets what is left.
	const spend = "; f: may_goto +1; goto +1; exit; r1 = 0; call 1; r0 = 1; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var other *bpfvm.Program
		options := withHelpers(engine,
			func(c *bpfvm.Call) (uint64, error) {
				(*sandbox.Guest)(c).Machine().MayGotoLeft = c.Arg(0)
				return 0, nil
			},
			func(c *bpfvm.Call) (uint64, error) { return c.Invoke(c.Arg(0)) },
			func(c *bpfvm.Call) (uint64, error) { return c.TailCall(other) })
		other = mustProgram(t, spend[1:], options)
		for name, call := range map[string]string{
			"local": "call f", "callx": "r1 = code_addr(f); callx r1", "callback": "r1 = code_addr(f); call 2", "tail call": "call jump",
			"recursion": "r1 = 3; call deep",
		} {
			t.Run(name, func(t *testing.T) {
				// The caller has five turns, whatever its callees spend.
				source := "r1 = 5; call 1; top: may_goto done; r0 = 0;" + call + "; r6 += r0; if r6 < 9 goto top; done: r0 = r6; exit" + spend + `
					jump: call 3; exit
					deep: r0 = 1; if r1 == 0 goto f; r1 -= 1; r6 = r1; r1 = 1; call 1; r1 = r6; call deep; may_goto +1; exit; r0 = 100; exit`
				wantResult(t, mustProgram(t, source, options), nil, 5)
			})
		}
	})
}

// The test hangs if a spinning guest keeps the collector waiting, or with one
// processor keeps the goroutine that cancels it from running.
func TestEndlessProgramsYield(t *testing.T) {
	if runtime.GOARCH == "wasm" {
		t.Skip("Go does not preempt goroutines here")
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, processors := range []int{1, 2} {
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(processors))
			for name, source := range endless {
				if (processors == 1 || testing.Short()) && name != "jump" && name != "acyclic calls" {
					continue // sharing one processor makes a collection slow
				}
				ctx, cancel := context.WithCancelCause(t.Context())
				cause := errors.New("enough")
				program := endlessProgram(t, engine, source, math.MaxUint64, func() {
					go func() {
						runtime.GC()
						cancel(cause)
					}()
				})
				_, err := program.RunContext(ctx, word(0))
				if !errors.Is(err, bpfvm.Canceled) || !errors.Is(err, context.Canceled) || !errors.Is(err, cause) {
					t.Errorf("%s: got %v", name, err)
				}
				wantError(t, err, "stopped: enough\n")
			}
		}
	})
}

func TestDoneContextRunsNothing(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		ctx, cancel := context.WithTimeout(t.Context(), 0)
		defer cancel()
		runner, input := mustProgram(t, "*(u8 *)(r1 + 0) = 1; exit", bpfvm.Options{Engine: engine}).NewRunner(), []byte{0}
		if _, err := runner.RunContext(ctx, input); !errors.Is(err, context.DeadlineExceeded) || !errors.Is(err, bpfvm.Canceled) || input[0] != 0 {
			t.Errorf("got error %v, and the input holds %v", err, input)
		}
		wantResult(t, runner, input, 0)
	})
}

func TestCancellationStopsHelperCalls(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		ctx, cancel := context.WithCancel(t.Context())
		calls := 0
		program := mustProgram(t, "call 1; goto -2", withHelpers(engine, func(*bpfvm.Call) (uint64, error) {
			calls++
			cancel()
			return 0, nil
		}))
		if _, err := program.RunContext(ctx, nil); !errors.Is(err, bpfvm.Canceled) || calls != 1 {
			t.Errorf("got error %v after %d calls", err, calls)
		}
	})
}
