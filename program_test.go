package bpfvm_test

import (
	"bytes"
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

func TestStateAtEntry(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for register, want := range []uint64{1: bpfvm.InputAddress, 2: 3, 9: 0} {
			// It spoils every register, in case the next run sees that.
			source := fmt.Sprintf("r0 = r%d; r1 = 1; r2 = 1; r3 = 1; r4 = 1; r5 = 1; r6 = 1; r7 = 1; r8 = 1; r9 = 1; exit", register)
			runner := mustProgram(t, source, bpfvm.Options{Engine: engine}).NewRunner()
			wantResult(t, runner, make([]byte, 3), want)
			wantResult(t, runner, make([]byte, 3), want)
		}
	})
}

func TestFramesStartAsZeros(t *testing.T) {
	// Each function sums its frame and fills it, and the inner one then reads the input.
	const sweep = "r3 = r10; r3 += -512; r4 = *(u64 *)(r3 + 0); r0 |= r4; *(u64 *)(r3 + 0) = -1; r3 += 8; if r3 != r10 goto -5;"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, sweep+"call f; call f; exit; f:"+sweep+"r4 = *(u8 *)(r1 + 0); exit", bpfvm.Options{Engine: engine}).NewRunner()
		wantResult(t, runner, []byte{0}, 0)
		wantResult(t, runner, []byte{0}, 0)
		wantFault(t, runner, nil, bpfvm.OutOfBounds, "the input has 0 bytes")
		wantResult(t, runner, []byte{0}, 0)
	})
}

func TestInputIsUsedInPlace(t *testing.T) {
	const source = "*(u8 *)(r1 + 0) = 1; *(u8 *)(r1 + 2) = 3; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		input := make([]byte, 3)
		wantFault(t, mustProgram(t, source, bpfvm.Options{Engine: engine, ReadOnlyInput: true}), input, bpfvm.ReadOnly, "input+0, which is read-only")
		if input[0] != 0 {
			t.Error("a read-only input was written")
		}
		wantFault(t, mustProgram(t, source, bpfvm.Options{Engine: engine}), input[:2], bpfvm.OutOfBounds, "input+2")
		if !bytes.Equal(input, []byte{1, 0, 0}) {
			t.Error("after a store, and one into the slice's spare capacity, the input holds", input)
		}
	})
}

func TestContextInR1(t *testing.T) {
	const source = "r3 = *(u32 *)(r1 + 0); r0 = *(u8 *)(r3 + 1); r0 += r2; *(u8 *)(r1 + 4) = r0; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		program := mustProgram(t, source, bpfvm.Options{Engine: engine, ContextInR1: true})
		runner, data := program.NewRunner(), word(bpfvm.InputAddress)
		runner.SetContextData(data)
		if wantResult(t, runner, []byte{1, 2}, 2); data[4] != 2 {
			t.Error("the context holds", data)
		}
		wantFault(t, runner, []byte{1}, bpfvm.OutOfBounds, "packet+1, but the packet has 1 byte\n")
		runner.SetContextData(data[:4])
		wantFault(t, runner, []byte{1, 2}, bpfvm.OutOfBounds, "context+4, but the context has 4 bytes")
		wantFault(t, program, []byte{1, 2}, bpfvm.OutOfBounds, "the context has 0 bytes")
	})
}

// underRaceDetector reports whether sync.Pool drops what it is given, as it then does at random.
func underRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestRunsDoNotAllocate(t *testing.T) {
	sources := map[string]string{
		"empty":       "exit",
		"loop":        "r3 = *(u8 *)(r1 + 0); r0 += 1; if r0 < 30000 goto -3; exit",
		"calls":       "call f; r2 = code_addr(f); callx r2; exit; f: lock *(u64 *)(r10 - 8) += r0; exit",
		"halt":        "r0 = *(u8 *)skb[100]; exit",
		"memory":      "call 1; exit",
		"lent memory": "call 2; r0 = *(u8 *)(r0 + 0); exit",
		"callback":    "r1 = code_addr(f); call 3; exit; f: exit",
		"tail call":   "call 4; exit",
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		input, lent, next := make([]byte, 8), make([]byte, 8), mustProgram(t, "exit", bpfvm.Options{Engine: engine})
		options := withHelpers(engine,
			func(c *bpfvm.Call) (uint64, error) { _, err := c.Writable(c.Arg(0), c.Arg(1)); return 0, err },
			func(c *bpfvm.Call) (uint64, error) { return c.Lend("lent memory", lent) },
			func(c *bpfvm.Call) (uint64, error) { return c.Invoke(c.Arg(0), 1, 2) },
			func(c *bpfvm.Call) (uint64, error) { return c.TailCall(next) },
		)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		for name, source := range sources {
			program := mustProgram(t, source, options)
			runner := program.NewRunner()
			for way, run := range map[string]func() (uint64, error){
				"Program.Run":        func() (uint64, error) { return program.Run(input) },
				"Program.RunContext": func() (uint64, error) { return program.RunContext(ctx, input) },
				"Runner.Run":         func() (uint64, error) { return runner.Run(input) },
				"Runner.RunContext":  func() (uint64, error) { return runner.RunContext(ctx, input) },
			} {
				if underRaceDetector() && (name == "tail call" || strings.HasPrefix(way, "Program")) {
					continue
				}
				var err error
				if n := testing.AllocsPerRun(10, func() { _, err = run() }); n != 0 || err != nil {
					t.Errorf("%s: %s allocates %v times (error: %v)", name, way, n, err)
				}
			}
		}
	})
}

func TestAddressesAreTheSandboxs(t *testing.T) {
	if input, context := sandbox.InputSlot.Start(), sandbox.ContextSlot.Start(); input != bpfvm.InputAddress || context != bpfvm.ContextAddress {
		t.Errorf("the input is at %#x and the context at %#x", input, context)
	}
}

// The guest sees two regions far apart, and compiled code would like to copy a word at a time.
func TestCopyBetweenRegionsThatShareMemory(t *testing.T) {
	const size = 12
	source := fmt.Sprintf("r0 = *(u8 *)(r1 + %d); r3 = var_addr(0);", size-1)
	for i := range size {
		source += fmt.Sprintf("r0 = *(u8 *)(r1 + %d); *(u8 *)(r3 + %[1]d) = r0;", i)
	}
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		const to = size + 1
		memory := sandbox.Aligned(64)[16-to:]
		p := mustProgram(t, source+"r0 = 0; exit", bpfvm.Options{Engine: engine, Variables: []bpfvm.Variable{{Data: memory[to : to+size]}}})
		for from := range 2*to + 1 {
			for i := range memory {
				memory[i] = byte(i)
			}
			want := slices.Clone(memory)
			for i := range size {
				want[to+i] = want[from+i]
			}
			if wantResult(t, p, memory[from:from+size], 0); !bytes.Equal(memory, want) {
				t.Errorf("from %d to %d: got %v, want %v", from, to, memory, want)
			}
		}
	})
}

// Compiled code tries the region that the links are stored for, and then the others.
func TestLinksToTheEdgesOfRegions(t *testing.T) {
	const source = `r6 = var_addr(0); *(u64 *)(r6 + 8) = r6
		r3 = *(u64 *)(r1 + 0); *(u64 *)(r6 + 0) = r3
		next: r0 = r6; r6 = *(u64 *)(r6 + 0); if r6 != 0 goto next; exit`
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		p := mustProgram(t, source, bpfvm.Options{Engine: engine, Variables: []bpfvm.Variable{{Data: sandbox.Aligned(32)}}})
		for _, start := range []uint64{sandbox.FirstStaticSlot.Start(), bpfvm.InputAddress} {
			linkTo := func(address uint64) []byte { return append(word(address), make([]byte, 24)...) }
			wantResult(t, p, linkTo(start+24), start+24)
			wantFault(t, p, linkTo(start+25), bpfvm.OutOfBounds, "+25")
			wantFault(t, p, linkTo(start-1), bpfvm.OutOfBounds, "-1")
		}
	})
}
