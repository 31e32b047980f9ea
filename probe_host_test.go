package bpfvm_test

import (
	"context"
	"errors"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

// onProbe is a host that calls itself, and has zeros everywhere.
type onProbe func()

func (f onProbe) Probe(uint64, []byte, bool) bool {
	f()
	return true
}

func TestAProberIsTreatedAsAHelper(t *testing.T) {
	const source = "r1 = 8; again: r0 = *(u8 *)(r1 + 0); goto again"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		runner := prober{1, sandbox.TypedProbe}.runner(t, source, isa.LittleEndian, bpfvm.Options{Engine: engine})
		runner.SetHost(onProbe(func() { panic("odd types") }))
		wantFault(t, runner, nil, bpfvm.HelperFailed, "panic: odd types")

		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		probes := 0
		runner.SetHost(onProbe(func() {
			probes++
			cancel()
		}))
		if _, err := runner.RunContext(ctx, nil); !errors.Is(err, context.Canceled) || probes != 1 {
			t.Errorf("after %d probes, got %v", probes, err)
		}
	})
}
