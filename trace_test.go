package bpfvm_test

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

// traceOf returns copies of a run's steps.
func traceOf(p *bpfvm.Program, input []byte) (steps []bpfvm.Step) {
	runner := p.NewRunner()
	runner.SetTrace(func(s *bpfvm.Step) { steps = append(steps, *s) })
	_, _ = runner.Run(input) // a fault shows in the steps
	return steps
}

// wantTrace compares the steps' text, with each gap between columns as " | ".
func wantTrace(t *testing.T, steps []bpfvm.Step, want string) {
	t.Helper()
	var got strings.Builder
	for _, step := range steps {
		fmt.Fprintln(&got, &step)
	}
	plain := func(s string) string {
		s = regexp.MustCompile(`(?m)^\s+`).ReplaceAllString(s, "")
		return strings.TrimSpace(regexp.MustCompile(`  +`).ReplaceAllString(s, " | "))
	}
	if plain(got.String()) != plain(want) {
		t.Errorf("the trace is\n%s\nwant\n%s", plain(got.String()), plain(want))
	}
}

func TestTraceCanBeTurnedOnAndOff(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := mustProgram(t, "r0 = 1 ll; call f; exit; f: r0 += 2; exit", bpfvm.Options{Engine: engine}).NewRunner()
		var steps []string
		runner.SetTrace(func(s *bpfvm.Step) {
			steps = append(steps, fmt.Sprint(s.Instruction, s.Depth, s.Before[0], s.After[0]))
		})
		wantResult(t, runner, nil, 3)
		runner.SetTrace(nil)
		wantResult(t, runner, nil, 3)
		if got := strings.Join(steps, ", "); got != "0 0 0 1, 2 0 1 1, 4 1 1 3, 5 1 3 3, 3 0 3 3" {
			t.Error("the steps are", got)
		}
	})
}

func TestTraceShowsSourceRegistersAndMemory(t *testing.T) {
	spec := specWith(`*(u32 *)(r10 - 4) = 7; r2 = -2; r2 = atomic_fetch_add((u64 *)(r1 + 0), r2); if r2 == 5 goto +1; exit
		if r2 == 6 goto +1; r1 += 6; *(u32 *)(r1 + 0) = 1; exit`, func(o *object.Object) {
		o.Lines = []object.Line{{Index: 0, File: "src/a.c", Line: 3, Text: "\tint x = 7;"}, {Index: 2, File: "src/a.c", Line: 4, Text: "\x1b[2J"}}
	})
	steps := traceOf(mustFind(t, mustLoad(t, spec, bpfvm.Options{}), ""), word(5))
	wantTrace(t, steps, `
		a.c:3: int x = 7;
		0 | *(u32 *)(r10 - 4) = 7 | stack-4 = [07000000], was [00000000]
		1 | r2 = -2 | r2 = -2
		a.c:4: ?[2J
		2 | r2 = atomic_fetch_add((u64 *)(r1 + 0), r2) | r2 = 5
		input+0 = [0300000000000000], was [0500000000000000]
		3 | if r2 == 5 goto +1 | jumps to 5
		5 | if r2 == 6 goto +1
		6 | r1 += 6 | r1 = 0x10000006 (input+6)
		7 | *(u32 *)(r1 + 0) = 1 | faults`)
	if w := steps[2].Writes; len(w) != 1 || w[0].Address != bpfvm.InputAddress || w[0].Old[0] != 5 || w[0].New[0] != 3 {
		t.Error("the atomic's writes are", w)
	}
}

func TestTraceShowsWhatHelpersWrite(t *testing.T) {
	fill := func(c *bpfvm.Call) (uint64, error) {
		memory, err := c.Writable(c.Arg(0), 24)
		memory[1], memory[3], memory[20], c.Input()[2] = 1, 3, 20, 9
		return 0, err
	}
	grow := func(c *bpfvm.Call) (uint64, error) { return 0, c.SetInput([]byte{1, 2, 3, 4}) }
	fail := func(*bpfvm.Call) (uint64, error) { return 0, errors.New("no") }
	p := mustProgram(t, "r1 = r10; r1 += -24; call 1; call 2; call 3; exit", withHelpers(bpfvm.Auto, fill, grow, fail))
	wantTrace(t, traceOf(p, []byte{0, 0, 0})[2:], `
		2 | call 1 | helper 1(stack-24, 3) = 0
		input+2 = [09], was [00]
		stack-23 = [010003], was [000000]
		stack-4 = [14], was [00]
		3 | call 2 | helper 2() = 0
		input = [01020304], now 4 bytes, not 3
		4 | call 3 | helper 3() faults`)
}

func TestTraceFollowsCallbacksAndTailCalls(t *testing.T) {
	next := mustProgram(t, "*(u8 *)(r1 + 0) = 9; r0 = 4; exit", bpfvm.Options{})
	twice := func(c *bpfvm.Call) (uint64, error) {
		_, err1 := c.Invoke(c.Arg(0), bpfvm.InputAddress)
		_, err2 := c.Invoke(c.Arg(0), bpfvm.InputAddress)
		c.Input()[1] = 2
		return 2, errors.Join(err1, err2)
	}
	tail := func(c *bpfvm.Call) (uint64, error) { return c.TailCall(next) }
	p := mustProgram(t, "r1 = code_addr(f); call 1; call 2; exit; f: *(u8 *)(r1 + 0) = 1; exit", withHelpers(bpfvm.Auto, twice, tail))
	steps := traceOf(p, []byte{0, 0})
	wantTrace(t, steps[1:], `
		2 | call 1 | helper 1(&the function at 5, 2) ...
		main:
		5 | *(u8 *)(r1 + 0) = 1 | input+0 = [01], was [00]
		6 | exit | returns 0
		main:
		5 | *(u8 *)(r1 + 0) = 1 | input+0 = [01], was [01]
		6 | exit | returns 0
		main:
		2 | call 1 | ... helper 1 = 2
		input+1 = [02], was [00]
		3 | call 2 | helper 2() ...
		main:
		0 | *(u8 *)(r1 + 0) = 9 | input+0 = [09], was [01]
		1 | r0 = 4 | r0 = 4
		2 | exit | returns 4
		main:
		3 | call 2 | ... helper 2 = 4`)
	var depths []int
	for _, step := range steps {
		depths = append(depths, step.Depth)
	}
	if got := fmt.Sprint(depths); got != "[0 0 1 1 1 1 0 0 1 1 1 0]" {
		t.Error("the depths are", got)
	}
}
