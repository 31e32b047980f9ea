package bpfvm_test

import (
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
)

func TestHelperHaltsTheProgram(t *testing.T) {
	const rest = "; call 3; r0 = 7; exit; f: call g; call 3; exit; g: call 1; call 3; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, start := range []string{"call 1", "call f", "r1 = code_addr(f); call 2"} {
			var called []string
			note := func(c *bpfvm.Call) *sandbox.Machine {
				m := (*sandbox.Guest)(c).Machine()
				called = append(called, m.HelperName())
				return m
			}
			program := mustProgram(t, start+rest, withHelpers(engine,
				func(c *bpfvm.Call) (uint64, error) { return 1, note(c).Halt() },
				func(c *bpfvm.Call) (uint64, error) { _, _ = c.Invoke(c.Arg(0)); return 2, nil },
				func(c *bpfvm.Call) (uint64, error) { note(c); return 3, nil }))
			runner := program.NewRunner()
			wantResult(t, runner, nil, 0)
			wantResult(t, runner, nil, 0)
			if slices.ContainsFunc(traceOf(program, nil), func(s bpfvm.Step) bool { return s.Faulted }) {
				t.Errorf("%s: the trace shows a fault", start)
			}
			if !slices.Equal(called, slices.Repeat([]string{"helper 1"}, 3)) {
				t.Errorf("%s: three runs called %q", start, called)
			}
		}
	})
}
