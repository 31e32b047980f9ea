package bpfvm_test

import (
	"slices"
	"testing"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/link"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/isa"
)

// A prober marks one instruction, and has the bytes 0x81, 0x82 and so on at any address but null.
type prober struct {
	at    int
	probe sandbox.Probe
}

func (p prober) Mark(linked *link.Program) { linked.Code[p.at].Probe = p.probe }

func (prober) Probe(address uint64, into []byte, typed bool) bool {
	if address == 0 {
		return typed
	}
	for i := range into {
		into[i] = byte(0x81 + i)
	}
	return true
}

func (p prober) runner(t *testing.T, source string, order isa.ByteOrder, options bpfvm.Options) *bpfvm.Runner {
	t.Helper()
	spec := (*bpfvm.Spec)(object.HideFor(object.FromCode(assemble(source), order), p))
	runner := mustFind(t, mustLoad(t, spec, options), "").NewRunner()
	runner.SetHost(p)
	return runner
}

func TestProbes(t *testing.T) {
	// The input is an address. The sum shows that the other registers are kept.
	const source = "r1 = *(u64 *)(r1 + 0); r0 = 0x10000; r3 = *(s16 *)(r1 + 0); r0 += r2; r0 += r3; exit"
	const rest, elsewhere = 0x10008, 0x7777_7777_7777_7777
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		load := func(probe sandbox.Probe, order isa.ByteOrder, budget uint64) *bpfvm.Runner {
			return prober{2, probe}.runner(t, source, order, bpfvm.Options{Engine: engine, Budget: budget})
		}
		typed, untyped := load(sandbox.TypedProbe, isa.LittleEndian, 6+sandbox.ProbeCost), load(sandbox.UntypedProbe, isa.LittleEndian, 0)
		for _, runner := range []*bpfvm.Runner{typed, untyped} {
			wantResult(t, runner, word(elsewhere), rest+0x8281-0x10000)
			wantResult(t, runner, word(bpfvm.InputAddress+2), rest+0x1000)
		}
		wantResult(t, load(sandbox.TypedProbe, isa.BigEndian, 0), word(elsewhere), rest+0x8182-0x10000)
		wantResult(t, typed, word(0), rest)
		wantFault(t, untyped, word(0), bpfvm.OutOfBounds, "read of 2 bytes at 0x0, through a null pointer")
		wantFault(t, load(sandbox.NoProbe, isa.LittleEndian, 0), word(elsewhere), bpfvm.OutOfBounds, "not in any region")
		wantFault(t, load(sandbox.TypedProbe, isa.LittleEndian, 2+sandbox.ProbeCost), word(elsewhere), bpfvm.OutOfBudget, "instruction 2")
		typed.SetHost(nil)
		wantFault(t, typed, word(0), bpfvm.OutOfBounds, "through a null pointer")
	})
}

func TestAProbeIsOneStep(t *testing.T) {
	const source = "r1 = 8; r1 += 8; r1 = *(u8 *)(r1 + 0); r0 = r1; exit"
	var coverage bpfvm.Coverage
	runner := prober{2, sandbox.TypedProbe}.runner(t, source, isa.LittleEndian, bpfvm.Options{Coverage: &coverage})
	wantResult(t, runner, nil, 0x81)
	var r1 []uint64
	runner.SetTrace(func(s *bpfvm.Step) { r1 = append(r1, s.After[1]) })
	if wantResult(t, runner, nil, 0x81); !slices.Equal(r1, []uint64{8, 16, 0x81, 0x81, 0x81}) {
		t.Errorf("the trace has r1 as %#x", r1)
	}
	wantCounts(t, &coverage, 2, 2, 2, 2, 2)
}
