package bpfvm_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"io"
	"runtime"
	"runtime/pprof"
	"runtime/trace"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

var stressRuns = flag.Int("stress", 600, "how many runs each goroutine of TestStress makes")

// The guest hashes its input for several slices of the budget, keeping values in
// registers and frames across every kind of helper, and ends in a tail call.
const stressSource = `
	r6 = r1; r7 = r2
	*(u64 *)(r10 - 16) = r2
	r1 = map_by_idx(0); r2 = r10; r2 += -4; call 1
	if r0 == 0 goto done
	r1 = 1; lock *(u64 *)(r0 + 0) += r1
	call 2; r9 = r0
	r1 = code_addr(hash); r2 = r6; r3 = r7; call 3; r8 = r0
	call 4; r8 += r0
	r1 = r6; r2 = r7; call hash; r8 += r0
	r1 = *(u64 *)(r9 + 0); r8 += r1
	r1 = *(u64 *)(r10 - 16); r8 += r1
	*(u64 *)(r6 + 0) = r8
	call 5
done:
	exit
hash:
	r0 = 0; r3 = 0
again:
	r4 = r3; r4 %= r2; r4 += r1; r4 = *(u8 *)(r4 + 0); r0 *= 31; r0 += r4
	r3 += 1; if r3 < 9000 goto again
	exit`

func stressResult(input []byte) uint64 {
	var hash uint64
	for i := range 9000 {
		hash = hash*31 + uint64(input[i%len(input)])
	}
	return 2*hash + 42 + 1000 + uint64(len(input))
}

// deepen runs f under so many frames that the goroutine's stack must move.
func deepen(depth int, f func()) byte {
	var frame [256]byte
	if depth == 0 {
		f()
		return 0
	}
	frame[depth%len(frame)] = deepen(depth-1, f)
	return frame[0]
}

func stressOptions(t *testing.T, engine bpfvm.Engine, counts []byte) bpfvm.Options {
	inner := mustProgram(t, "r0 = 42; exit", bpfvm.Options{Engine: engine})
	last := mustProgram(t, "r0 = *(u64 *)(r1 + 0); exit", bpfvm.Options{Engine: engine})
	var contended sync.Mutex
	options := withHelpers(engine, nil,
		// Only the sandbox refers to this memory, and must keep it from the collector.
		func(c *bpfvm.Call) (uint64, error) { return c.Lend("fresh", append(word(1000), make([]byte, 4096)...)) },
		func(c *bpfvm.Call) (r0 uint64, err error) {
			deepen(int(c.Arg(2)), func() { r0, err = c.Invoke(c.Arg(0), c.Arg(1), c.Arg(2)) })
			return r0, err
		},
		func(c *bpfvm.Call) (uint64, error) {
			if len(c.Input())%16 == 0 {
				panic("stress")
			}
			contended.Lock() // for the block profiler and the tracer to walk this stack
			defer contended.Unlock()
			runtime.Gosched()
			return inner.Run(nil)
		},
		func(c *bpfvm.Call) (uint64, error) { return c.TailCall(last) },
	)
	options.Helpers[1] = bpfvm.Helper{Func: doNothing, LooksUp: true}
	options.Maps = []*bpfvm.Map{{Values: counts, Entries: 1, Stride: 8}}
	return options
}

// startProfilers turns on all that interrupts goroutines and walks their stacks, unless the go command already has.
func startProfilers(t *testing.T) {
	if pprof.StartCPUProfile(io.Discard) == nil {
		t.Cleanup(pprof.StopCPUProfile)
	}
	if trace.Start(io.Discard) == nil {
		t.Cleanup(trace.Stop)
	}
	runtime.SetBlockProfileRate(1)
	fraction := runtime.SetMutexProfileFraction(1)
	t.Cleanup(func() {
		runtime.SetBlockProfileRate(0)
		runtime.SetMutexProfileFraction(fraction)
	})
}

// TestStress runs guests while the Go runtime does all that it can to them, and their modules are replaced.
func TestStress(t *testing.T) {
	const goroutines = 4
	runs := *stressRuns
	if testing.Short() {
		runs /= 10
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		startProfilers(t)
		counts, spec := sandbox.Aligned(8), specOf(stressSource)
		options := stressOptions(t, engine, counts)
		var current atomic.Pointer[bpfvm.Module]
		current.Store(mustLoad(t, spec, options))
		var started atomic.Uint64
		run := func(input []byte) {
			want := stressResult(input)
			program, err := current.Load().Program("")
			var got uint64
			if err == nil {
				got, err = program.RunContext(t.Context(), input)
			}
			if errors.Is(err, bpfvm.ErrClosed) {
				return
			}
			started.Add(1)
			if panics := len(input)%16 == 0; panics != errors.Is(err, bpfvm.HelperFailed) || !panics && got != want {
				t.Errorf("on %d bytes: got %#x and error %v, want %#x", len(input), got, err, want)
			}
		}
		together(goroutines, func(id int) {
			for i := 0; i < runs && !t.Failed(); i++ {
				// A new goroutine has a small stack.
				together(1, func(int) { run(bytes.Repeat([]byte{byte(id), byte(i), 7}, 3+i%100)) })
				if id == 0 && i%8 == 0 {
					module, err := bpfvm.Load(spec, &options)
					if err != nil {
						t.Error(err)
						return
					}
					current.Swap(module).Close()
					runtime.GC()
				} else if id == 1 && i%32 == 0 {
					_ = pprof.Lookup("goroutine").WriteTo(io.Discard, 1+i/32%2)
				}
			}
		})
		current.Load().Close()
		if got := binary.LittleEndian.Uint64(counts); got != started.Load() || got == 0 {
			t.Errorf("the shared map counted %d runs of %d", got, started.Load())
		}
	})
}
