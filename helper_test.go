package bpfvm_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

func TestHelperCallingConvention(t *testing.T) {
	const source = `
		r1 = 1; r2 = 2; r3 = 3; r4 = 4; r5 = -5; r6 = 0x10; r7 = 0x20; r8 = 0x40; r9 = 0x80
		call 1
		r0 += r1; r0 += r2; r0 += r3; r0 += r4; r0 += r5; r0 += r6; r0 += r7; r0 += r8; r0 += r9; exit`
	type key struct{}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var saw string
		runner := mustProgram(t, source, withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			saw = fmt.Sprintln(c.Arg(0), c.Arg(1), c.Arg(2), c.Arg(3), int64(c.Arg(4)), c.Host(), c.Context().Value(key{}), string(c.Input()))
			return 0x100, nil
		})).NewRunner()
		runner.SetHost("host")
		if r0, err := runner.RunContext(context.WithValue(t.Context(), key{}, "value"), []byte("one")); r0 != 0x1f0 || saw != "1 2 3 4 -5 host value one\n" {
			t.Errorf("got %#x and error %v, and the helper saw %s", r0, err, saw)
		}
		if wantResult(t, runner, []byte("two"), 0x1f0); saw != "1 2 3 4 -5 host <nil> two\n" {
			t.Error("without a context, the helper saw", saw)
		}
	})
}

func TestHelperReachesMemory(t *testing.T) {
	// The helper copies the string at r1, of at most r2 bytes, to r3.
	const source = "r2 = *(u8 *)(r1 + 0); r1 += 1; r3 = r10; r3 += -8; call 1; r0 = *(u64 *)(r10 - 8); exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		program := mustProgram(t, source, withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			if empty, err := c.Readable(0, 0); len(empty) != 0 || err != nil {
				return 0, errors.New("no bytes at null must be readable")
			}
			from, err := c.CString(c.Arg(0), c.Arg(1))
			if err != nil {
				return 0, err
			}
			to, err := c.Writable(c.Arg(2), uint64(len(from)))
			if cap(from) != len(from) || cap(to) != len(to) {
				return 0, errors.New("an append would overwrite guest memory")
			}
			return uint64(copy(to, from)), err
		}))
		wantResult(t, program, []byte("\x08ab\x00c"), 0x6261)
		wantResult(t, program, []byte("\x02abc"), 0x6261)
		wantResult(t, program, []byte("\x03abc"), 0x636261)
		wantResult(t, program, []byte("\x00"), 0)
		wantFault(t, program, []byte("\x04abc"), bpfvm.OutOfBounds, "read of 4 bytes at input+1")
		wantFault(t, program, []byte("\x09123456789"), bpfvm.OutOfBounds, "write of 9 bytes at stack-8")
	})
}

func TestLentMemoryEndsWithTheRun(t *testing.T) {
	// With an empty input it borrows and writes. Otherwise it reads at the address in the input.
	const source = `
		if r2 != 0 goto stale
		call 1; r6 = r0; call 1; if r0 != r6 goto done; *(u8 *)(r0 + 1) = 9; exit
		stale: r1 = *(u64 *)(r1 + 0); r0 = *(u8 *)(r1 + 0)
		done: exit`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		lent := make([]byte, 2)
		runner := mustProgram(t, source, withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			if c.Release(bpfvm.InputAddress) {
				return 0, errors.New("the input is not lent memory")
			}
			return c.Lend("scratch", lent)
		})).NewRunner()
		address, err := runner.Run(nil)
		if err != nil || lent[1] != 9 {
			t.Fatalf("got error %v, and the lent memory holds %v", err, lent)
		}
		wantFault(t, runner, word(address), bpfvm.OutOfBounds, "not in any region")
	})
}

func TestMapHandles(t *testing.T) {
	// Helper 1 turns the outer map into its inner one, and helper 2 returns a map's FD.
	const source = "if r2 != 0 goto stale; r1 = map_by_idx(0); call 1; r6 = r0; r1 = r0; call 2; r0 += r6; exit; stale: r1 = *(u64 *)(r1 + 0); call 2; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var handle uint64
		options := withHelpers(engine,
			func(c *bpfvm.Call) (uint64, error) {
				outer, _ := c.Map(c.Arg(0))
				_, err := c.MapHandle(nil)
				wantError(t, err, "needs a map")
				if again, _ := c.MapHandle(outer); again != c.Arg(0) {
					t.Errorf("one map has the handles %#x and %#x", c.Arg(0), again)
				}
				handle, err = c.MapHandle(outer.Host.(*bpfvm.Map))
				return handle, err
			},
			func(c *bpfvm.Call) (uint64, error) {
				m, err := c.Map(c.Arg(0))
				if err != nil {
					return 0, err
				}
				return uint64(m.FD), nil
			})
		options.Maps = []*bpfvm.Map{{Host: &bpfvm.Map{FD: 5}}}
		runner := mustProgram(t, source, options).NewRunner()
		if r0, err := runner.Run(nil); r0 != handle+5 {
			t.Errorf("got %#x and error %v", r0, err)
		}
		wantFault(t, runner, word(handle), bpfvm.BadCall, "is not a map")
	})
}

func TestArrayLookUp(t *testing.T) {
	const source = "r2 = r1; r1 = map_by_idx(0); call 1; if r0 == 0 goto done; r0 = *(u8 *)(r0 + 1); done: exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, source, bpfvm.Options{
			Engine:  engine,
			Helpers: map[int32]bpfvm.Helper{1: {LooksUp: true, Func: func(*bpfvm.Call) (uint64, error) { panic("called") }}},
			Maps:    []*bpfvm.Map{{Values: []byte(".a.b.c.A.B.C"), Entries: 3, Stride: 2}},
		}).NewRunner()
		for lane, values := range map[uint32]string{0: "abc\x00", 1: "ABC\x00", math.MaxUint32: "ABC\x00"} {
			runner.SetLane(lane)
			for key, want := range values {
				wantResult(t, runner, word(1<<32|uint64(key)), uint64(want))
			}
		}
		wantResult(t, runner, word(math.MaxUint32), 0)
		wantFault(t, runner, make([]byte, 3), bpfvm.OutOfBounds, "read of 4 bytes at input+0")
	})
}

func TestSetInput(t *testing.T) {
	const source = "r6 = r1; r7 = *(u8 *)(r6 + 2); call 1; r0 = *(u8 *)(r6 + 2); r0 -= r7; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		trim := func(c *bpfvm.Call) (uint64, error) { return 0, c.SetInput(c.Input()[1:]) }
		program := mustProgram(t, source, withHelpers(engine, trim))
		wantResult(t, program, []byte{0, 0, 10, 15}, 5)
		wantFault(t, program, []byte{0, 0, 10}, bpfvm.OutOfBounds, "input+2, but the input has 2 bytes")

		undeclared := mustProgram(t, source, bpfvm.Options{Engine: engine, Helpers: map[int32]bpfvm.Helper{1: {Func: trim}}})
		wantFault(t, undeclared, make([]byte, 4), bpfvm.HelperFailed, "only a helper with MovesInput")
	})
}

func TestInvoke(t *testing.T) {
	// The callback adds the input's byte at an index to a sum in its caller's frame.
	const source = `
		r6 = 1000; r3 = r1; r1 = code_addr(add); r4 = r10; r4 += -8; call 1; r0 = *(u64 *)(r10 - 8); r0 += r6; exit
		add: r0 += r6; r0 += r4; r2 += r1; r6 = *(u8 *)(r2 + 0); r0 += r6; lock *(u64 *)(r3 + 0) += r0; exit`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, source, withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			_, err := c.Invoke(c.Arg(0), 1, 2, 3, 4, 5, 6)
			wantError(t, err, "at most 5 arguments")
			for i := range uint64(3) {
				_, _ = c.Invoke(c.Arg(0), i, c.Arg(2), c.Arg(3)) // a dropped error must end the run all the same
			}
			return 0, nil
		})).NewRunner()
		fault := wantFault(t, runner, []byte{1}, bpfvm.OutOfBounds, "input+1")
		if fault.Instruction != 13 || len(fault.Callers) != 1 || fault.Callers[0].Instruction != 6 {
			t.Error("the fault is in the wrong place:", &fault)
		}
		wantResult(t, runner, []byte{1, 2, 3}, 1006)
	})
}

func TestCharge(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			_ = c.Charge(c.Arg(0)) // a dropped error must end the run all the same
			return 7, nil
		})
		options.Budget = 1_000_000
		runner := mustProgram(t, "r1 = *(u64 *)(r1 + 0); call 1; exit", options).NewRunner()
		for _, n := range []uint64{2*options.Budget + enginetest.Slack, 1 << 63, math.MaxUint64} {
			wantFault(t, runner, word(n), bpfvm.OutOfBudget, "")
			wantResult(t, runner, word(options.Budget-3), 7)
		}
	})
}

func TestTailCall(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		// A chain may cross from one engine to the other.
		for _, other := range []bpfvm.Engine{engine, bpfvm.Interpreter} {
			var next *bpfvm.Program
			options := withHelpers(engine, func(c *bpfvm.Call) (uint64, error) { return c.TailCall(next) })
			runner := mustProgram(t, "call f; r0 += 100; exit; f: call 1; r0 = -1; exit", options).NewRunner()
			runner.SetHost(uint64(20))

			next = mustProgram(t, "r6 = *(u8 *)(r1 + 1); call 1; r0 += r6; exit",
				withHelpers(other, func(c *bpfvm.Call) (uint64, error) { return c.Host().(uint64), nil }))
			fault := wantFault(t, runner, []byte{1}, bpfvm.OutOfBounds, "instruction 0: r6 = *(u8 *)(r1 + 1)")
			if !slices.Equal(fault.Callers, []bpfvm.Location{{Instruction: 3, Function: "main"}, {Function: "main"}}) {
				t.Error("the callers are", fault.Callers)
			}
			wantResult(t, runner, []byte{1, 3}, 123)

			next = mustProgram(t, "r0 = *(u8 *)skb[0]; exit", bpfvm.Options{Engine: other})
			wantResult(t, runner, nil, 100)

			closed := mustLoad(t, specOf("exit"), bpfvm.Options{Engine: other})
			next = mustFind(t, closed, "")
			closed.Close()
			if fault := wantFault(t, runner, nil, bpfvm.HelperFailed, ""); !errors.Is(&fault, bpfvm.ErrClosed) {
				t.Error("a tail call to a closed module gives", &fault)
			}
		}
	})
}

func TestTailCallLimits(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var next *bpfvm.Program
		call := func(c *bpfvm.Call) (uint64, error) { return c.TailCall(next) }
		options := withHelpers(engine, call)
		next = mustProgram(t, "call 1; exit", options)
		wantFault(t, next, nil, bpfvm.TooDeep, "more than 256 tail calls in a row")

		options.ReadOnlyInput = true
		wantFault(t, mustProgram(t, "call 1; exit", options), nil, bpfvm.HelperFailed, "read-only input cannot tail-call")

		undeclared := bpfvm.Options{Engine: engine, Helpers: map[int32]bpfvm.Helper{1: {Func: call}}}
		wantFault(t, mustProgram(t, "call 1; exit", undeclared), nil, bpfvm.HelperFailed, "only a helper with TailCalls")

		// The caller's budget counts, not that of the program called.
		next = mustProgram(t, "r0 += 1; if r0 < 100000 goto -2; exit", bpfvm.Options{Engine: engine})
		options.ReadOnlyInput, options.Budget = false, 1000
		wantFault(t, mustProgram(t, "call 1; exit", options), nil, bpfvm.OutOfBudget, "the budget of 1000 instructions")
	})
}

// The kind of a nested run's fault is not that of the run whose helper returns it.
func TestHelperReturnsAnotherRunsFault(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, source := range []string{"r0 = *(u8 *)(r1 + 0); exit", "r2 = 1; call 3; exit"} {
			inner := mustProgram(t, source, faultOptions(engine))
			outer := mustProgram(t, "call 1; exit", withHelpers(engine, func(*bpfvm.Call) (uint64, error) { return inner.Run(nil) }))
			wantFault(t, outer, nil, bpfvm.HelperFailed, "the input has 0 bytes")
		}
	})
}

func TestPanicAfterFailedCallback(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		program := mustProgram(t, "r1 = code_addr(f); call 1; exit; f: r0 = *(u8 *)(r0 + 0); exit",
			withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
				_, err := c.Invoke(c.Arg(0))
				panic(err != nil)
			}))
		wantFault(t, program, nil, bpfvm.OutOfBounds, "null pointer\n    instruction 4")
	})
}

func TestEmptyDynamicRegion(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		lend := func(c *bpfvm.Call) (uint64, error) { return c.Lend("nothing", nil) }
		wantFault(t, mustProgram(t, "call 1; r0 = *(u8 *)(r0 + 0); exit", withHelpers(engine, lend)), nil, bpfvm.OutOfBounds, "nothing has 0 bytes")
	})
}

func TestHelperRunsTheProgramAgain(t *testing.T) {
	// Each level keeps its input's length in its frame, and has the helper run one on a byte less.
	const source = "if r2 == 0 goto done; *(u64 *)(r10 - 8) = r2; r6 = r1; call 1; r2 = *(u64 *)(r10 - 8); r0 += r2; r1 = *(u8 *)(r6 + 0); r0 += r1; done: exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var program *bpfvm.Program
		var runner *bpfvm.Runner
		program = mustProgram(t, source, withHelpers(engine, func(c *bpfvm.Call) (uint64, error) {
			_, err := runner.Run(nil)
			wantError(t, err, "already running")
			_, err = runner.RunContext(t.Context(), nil)
			wantError(t, err, "already running")
			return program.Run(c.Input()[1:])
		}))
		runner = program.NewRunner()
		wantResult(t, runner, slices.Repeat([]byte{2}, 200), 200*201/2+2*200)
	})
}
