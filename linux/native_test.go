package linux_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/compiler"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// The engine comparison sees that native bodies are right. These tests see that they are used.

// countTrips counts how often the code that is compiled from now on returns to Go.
func countTrips(t *testing.T) *int {
	t.Helper()
	if !enginetest.Engines()[1].Supported() {
		t.Skip("there is no compiler here")
	}
	trips := new(int)
	compiler.Override = &compiler.Settings{CheckIR: true, Served: func() { *trips++ }}
	t.Cleanup(func() { compiler.Override = nil })
	return trips
}

func TestUsualCallsStayNative(t *testing.T) {
	const (
		key     = "r1 = m0 ll; r2 = r10; r2 += -64;"
		find    = key + "call bpf_map_lookup_elem; if r0 == 0 goto +1; r0 = *(u32 *)(r0 + 0);"
		update  = key + "r3 = r10; r3 += -256; r4 = 0; call bpf_map_update_elem;"
		churn   = "call bpf_get_prandom_u32; *(u32 *)(r10 - 64) = r0;" + update
		remove  = key + "call bpf_map_delete_elem;"
		buffer  = "r1 = r6; r2 = 14; r3 = r10; r3 += -32; r4 = 20; r5 = 0;"
		reserve = "r1 = m0 ll; r2 = 24; r3 = 0; call bpf_ringbuf_reserve; r1 = r0; r2 = 0;"
	)
	hash, ring := definition(ebpf.Hash, 13, 200, 4, 0), definition(ebpf.RingBuf, 0, 0, 4096, 0)
	for _, test := range []struct {
		kind ebpf.ProgramType
		code string
		m0   ebpf.MapSpec
	}{
		{ebpf.XDP, find + update + update + find + remove + remove, hash},
		{ebpf.XDP, update + find + remove, definition(ebpf.PerCPUHash, 64, 8, 4, 0)},
		{ebpf.XDP, churn + find, definition(ebpf.LRUHash, 40, 8, 4, 0)},
		{ebpf.XDP, churn + find, definition(ebpf.Hash, 4, 8, 4, 0)},
		{ebpf.XDP, update + find, definition(ebpf.Array, 4, 64, 1<<24, 0)},
		{ebpf.XDP, update + find, definition(ebpf.PerCPUArray, 4, 8, 4, 0)},
		{ebpf.XDP, find, definition(ebpf.LPMTrie, 20, 8, 4, 1)},
		{ebpf.XDP, update + key + "call bpf_map_lookup_elem; r7 = r0; r1 = r7; call bpf_spin_lock; r1 = r7; call bpf_spin_unlock", hash},
		{ebpf.XDP, reserve + "call bpf_ringbuf_submit;" + reserve + "call bpf_ringbuf_discard", ring},
		{ebpf.XDP, key + "r3 = 24; r4 = 0; call bpf_ringbuf_output", ring},
		{ebpf.XDP, "r2 = -20; call bpf_xdp_adjust_head; r1 = r6; r2 = -4; call bpf_xdp_adjust_meta", hash},
		{ebpf.XDP, "r2 = 20; call bpf_xdp_adjust_tail; r1 = r6; r2 = -30; call bpf_xdp_adjust_tail", hash},
		{ebpf.XDP, buffer + "call bpf_xdp_load_bytes;" + buffer + "call bpf_xdp_store_bytes; call bpf_xdp_get_buff_len", hash},
		{ebpf.XDP, "call bpf_get_smp_processor_id; r1 = m0 ll; r2 = r0; r3 = 0; call bpf_redirect_map", definition(ebpf.DevMap, 4, 4, 4, 0)},
		{ebpf.XDP, "r1 = 9; r2 = f ll; r3 = r10; r4 = 0; call bpf_loop; exit; f: r0 = 0", hash},
		{ebpf.SchedCLS, buffer + "call bpf_skb_load_bytes;" + buffer + "call bpf_skb_store_bytes; r2 = 34; call bpf_skb_pull_data", hash},
		{ebpf.SchedCLS, buffer + "r5 = 4; call bpf_l3_csum_replace;" + buffer + "r5 = 18; call bpf_l4_csum_replace", hash},
		{ebpf.SchedCLS, buffer + "r1 = r3; r2 = 4; call bpf_csum_diff; r1 = 2; r2 = 0; call bpf_redirect", hash},
	} {
		trips := countTrips(t)
		c, p := assemble(t, linux.Options{Type: test.kind, CPUs: 2}, "r6 = r1;"+test.code+"\nexit", test.m0)
		runner := must(p.NewRunner(nil))(t)
		for run := range 32 {
			if run == 16 {
				*trips = 0 // Go has made the memory by now.
			}
			must(runner.Run(slices.Clone(tcp4)))(t)
			for range c.Maps["m0"].Events() {
				continue
			}
		}
		if *trips != 0 {
			t.Errorf("%s\nreturned to Go %d times with a map of type %v", test.code, *trips, test.m0.Type)
		}
	}
}

func TestTailCallsAreJumps(t *testing.T) {
	trips := countTrips(t)
	load := func(verdict int) (*linux.Collection, *linux.Program) {
		code := fmt.Sprintf("r2 = m0 ll; r3 = 0; call bpf_tail_call; r0 = %d; exit", verdict)
		return assemble(t, linux.Options{Type: ebpf.XDP}, code, definition(ebpf.ProgramArray, 4, 4, 1, 0))
	}
	ours, first := load(1)
	theirs, second := load(2)
	last, third := load(3)
	check(t, errors.Join(ours.Maps["m0"].Put(uint32(0), second), theirs.Maps["m0"].Put(uint32(0), third)))
	runner := must(first.NewRunner(nil))(t)
	for range 4 {
		*trips = 0
		equal(t, "the verdict", must(runner.Run(tcp4))(t).Value, 3)
	}
	equal(t, "trips to Go, once the collections have met", *trips, 0)
	check(t, last.Close())
	_, err := runner.Run(tcp4)
	equal(t, "whether a closed target is refused", errors.Is(err, bpfvm.ErrClosed), true)
}

// The program was compiled for a packet without metadata. Only compiled code returns to Go.
func TestUnexpectedMetadataIsStillCompiled(t *testing.T) {
	trips := countTrips(t)
	_, p := assemble(t, linux.Options{Type: ebpf.XDP}, "r6 = *(u32 *)(r1 + 0); call bpf_ktime_get_ns; r0 = *(u8 *)(r6 + 12); exit")
	equal(t, "the first byte of the type", must(p.Run(tcp4, &linux.RunOptions{Meta: []byte("meta")}))(t).Value, 8)
	equal(t, "trips to Go", *trips, 1)
}

func TestALookUpCountsAsAUse(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c, p := assemble(t, linux.Options{Engine: engine}, lookUp+"exit", definition(ebpf.LRUHash, 4, 4, 4, 0))
		for key := range uint32(100) {
			if check(t, c.Maps["m0"].Put(key, key)); must(p.Run(nil, nil))(t).Value == 0 {
				t.Fatalf("the key in use was evicted for %d", key)
			}
		}
	})
}

// However many values a run finds, each has the next slot the first time, and the same one after that.
func TestLookUpsLendAlike(t *testing.T) {
	const n = 3 * sandbox.FewDynamic
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c, p := assemble(t, linux.Options{Engine: engine}, fmt.Sprintf(`r7 = 0; r8 = 0
			next: r6 = r7; r6 %%= %d; *(u32 *)(r10 - 4) = r6; %s
			r1 = *(u32 *)(r0 + 0); r0 >>= %d; r0 -= r1; r8 += r0
			r7 += 1; if r7 < %d goto next
			r0 = r8; exit`, n, lookUp, sandbox.SlotShift, 2*n), definition(ebpf.Hash, 4, 4, n, 0))
		for key := range uint32(n) {
			check(t, c.Maps["m0"].Put(key, key))
		}
		for range 3 {
			equal(t, "the sum of the slots less the keys", must(p.Run(nil, nil))(t).Value, 2*n*uint64(sandbox.FirstStaticSlot))
		}
	})
}

func TestRandomNumbersAreSpread(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		const draws = 4096
		_, p := assemble(t, linux.Options{Engine: engine}, "call bpf_get_prandom_u32; exit")
		runners, seen := []*linux.Runner{must(p.NewRunner(nil))(t), must(p.NewRunner(nil))(t)}, map[uint64]bool{}
		var ones [64]int
		for i := range draws {
			n := must(runners[i%2].Run(nil))(t).Value
			seen[n] = true
			for bit := range ones {
				ones[bit] += int(n >> bit & 1)
			}
		}
		// Each bound is ten standard deviations out.
		if len(seen) < draws-5 || slices.Min(ones[:32]) < draws/2-320 || slices.Max(ones[:32]) > draws/2+320 || slices.Max(ones[32:]) > 0 {
			t.Errorf("%d of %d numbers differ, and their bits are set %v times", len(seen), draws, ones)
		}
	})
}
