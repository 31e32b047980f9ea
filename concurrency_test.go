package bpfvm_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

func together(n int, work func(int)) {
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { work(i) })
	}
	group.Wait()
}

func TestAtomicsBetweenGoroutines(t *testing.T) {
	const goroutines = 4
	turns := uint64(20_000)
	if testing.Short() {
		turns /= 10
	}
	// Each adds one to the word at r1. The locks guard it with the word that follows.
	const guarded = "r3 = load_acquire((u64 *)(r1 + 0)); r3 += 1; store_release((u64 *)(r1 + 0), r3);"
	increments := map[string]string{
		"add":       "r3 = 1; lock *(u64 *)(r1 + 0) += r3",
		"fetch add": "w3 = 1; w3 = atomic_fetch_add((u32 *)(r1 + 0), w3)",
		"cmpxchg":   "again: r3 = r0; r4 = r0; r3 += 1; r0 = cmpxchg_64(r1 + 0, r0, r3); if r0 != r4 goto again",
		"xchg lock": "again: w3 = 1; w3 = xchg32_32(r1 + 8, w3); if w3 != 0 goto again;" + guarded + "r3 = 0; store_release((u32 *)(r1 + 8), w3)",
		"or lock":   "again: r3 = 4; r3 = atomic_fetch_or((u64 *)(r1 + 8), r3); if r3 & 4 goto again;" + guarded + "r3 = -5; lock *(u64 *)(r1 + 8) &= r3",
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for name, increment := range increments {
			source := fmt.Sprintf("top: %s; r6 += 1; if r6 < %d goto top; r0 = 0; exit", increment, turns)
			// The two engines must exclude each other too, and a host's buffer need not be aligned.
			programs := []*bpfvm.Program{
				mustProgram(t, source, bpfvm.Options{Engine: engine, Budget: math.MaxUint64}),
				mustProgram(t, source, bpfvm.Options{Engine: bpfvm.Interpreter, Budget: math.MaxUint64}),
			}
			for _, skew := range []int{0, 3} {
				shared := sandbox.Aligned(24)[skew:]
				together(goroutines, func(i int) { wantResult(t, programs[i%2], shared, 0) })
				if got := binary.LittleEndian.Uint64(shared); got != goroutines*turns {
					t.Errorf("%s, at a host address skewed by %d: the count is %d, want %d", name, skew, got, goroutines*turns)
				}
			}
		}
	})
}

// A load must not be hoisted out of a loop for good, nor a store sunk out of one:
// each program here ends only when it sees what the other wrote.
func TestGuestsSeeEachOthersStores(t *testing.T) {
	if underRaceDetector() || runtime.GOARCH == "wasm" {
		t.Skip("the guests race on purpose, and need to be preempted")
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, base := range []string{"r1 = r1", "r1 = var_addr(1)", "r1 = map_val(map_by_idx(0)) + 0"} {
			shared := make([]byte, 8)
			options := bpfvm.Options{
				Engine: engine, Budget: math.MaxUint64,
				Variables: []bpfvm.Variable{{ID: 1, Data: shared}}, Maps: []*bpfvm.Map{{Values: shared}},
			}
			programs := []*bpfvm.Program{
				mustProgram(t, base+"; top: *(u8 *)(r1 + 0) = 1; r0 = *(u8 *)(r1 + 1); if r0 == 0 goto top; exit", options),
				mustProgram(t, base+"; top: r0 = *(u8 *)(r1 + 0); if r0 == 0 goto top; *(u8 *)(r1 + 1) = r0; exit", options),
			}
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute) // only so that a failure is not a hang
			together(2, func(i int) {
				if r0, err := programs[i].RunContext(ctx, shared); r0 != 1 {
					t.Errorf("with %s, program %d gives %d and error %v", base, i, r0, err)
				}
			})
			cancel()
		}
	})
}

// An index that is checked and then used must be loaded only once, whatever the compiler proves of it.
func TestCheckedIndexThatChanges(t *testing.T) {
	if underRaceDetector() {
		t.Skip("the guests race on purpose")
	}
	const (
		flip = "top: *(u8 *)(r1 + 0) = 1; *(u8 *)(r1 + 0) = 200; r6 += 1; if r6 < 500000 goto top; exit"
		use  = "top: r3 = *(u8 *)(r1 + 0); if r3 > 7 goto next; r3 += r1; *(u8 *)(r3 + 8) = 9; next: r6 += 1; if r6 < 500000 goto top; exit"
	)
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		memory := make([]byte, 256)
		programs := []*bpfvm.Program{mustProgram(t, flip, bpfvm.Options{Engine: engine}), mustProgram(t, use, bpfvm.Options{Engine: engine})}
		together(2, func(i int) { wantResult(t, programs[i], memory[:16], 0) })
		if memory[208] != 0 {
			t.Error("a store landed outside the input")
		}
	})
}

func TestClose(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var module *bpfvm.Module
		module = mustLoad(t, specOf("call 1; r1 = code_addr(f); callx r1; exit; f: r0 += 1; if r0 < 100000 goto f; exit"),
			withHelpers(engine, func(*bpfvm.Call) (uint64, error) {
				err := errors.Join(module.Close(), module.Close())
				// The code must outlive these, because its run is not over.
				runtime.GC()
				runtime.GC()
				runtime.Gosched()
				return 0, err
			}))
		program := mustFind(t, module, "")
		runner := program.NewRunner()
		wantResult(t, runner, nil, 100000)
		for _, p := range []runnable{program, runner, program.NewRunner()} {
			if _, err := p.Run(nil); !errors.Is(err, bpfvm.ErrClosed) {
				t.Error("a run after Close gives", err)
			}
		}
	})
}

func TestCloseRacesWithRuns(t *testing.T) {
	spec := specOf("r0 += 1; if r0 < r2 goto -2; exit")
	input := make([]byte, 50_000)
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for round := range 12 {
			module := mustLoad(t, spec, bpfvm.Options{Engine: engine})
			program := mustFind(t, module, "")
			together(3, func(i int) {
				for runs := 0; ; runs++ {
					if i == 0 && runs == round {
						module.Close()
						runtime.GC()
					}
					if r0, err := program.Run(input); errors.Is(err, bpfvm.ErrClosed) {
						return
					} else if r0 != uint64(len(input)) {
						t.Errorf("got %d and error %v", r0, err)
					}
					runtime.Gosched()
				}
			})
		}
	})
}
