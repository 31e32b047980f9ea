package linux_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

var programs = definition(ebpf.ProgramArray, 4, 4, 1, 0)

// callNext tail-calls the program in m0.
const callNext = "r2 = m0 ll; r3 = 0; call bpf_tail_call\n"

// The first collection has no may_goto, and the run comes back to it without Go's noticing that it has left.
func TestEachRunHasAllItsMayGotos(t *testing.T) {
	const turns = 1 << 12
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := linux.Options{Engine: engine, Type: ebpf.XDP}
		ours, first := assemble(t, options, "r6 = *(u32 *)(r1 + 0); r0 = *(u16 *)(r6 + 0); if r0 != 0 goto out\n"+callNext+"out: exit", programs)
		theirs, second := assemble(t, options, fmt.Sprintf(`r6 = *(u32 *)(r1 + 0); r7 = 1
			again: may_goto done; r7 += 1; if r7 < %d goto again
			done: *(u16 *)(r6 + 0) = r7; %s exit`, turns, callNext), programs)
		check(t, errors.Join(ours.Maps["m0"].Put(uint32(0), second), theirs.Maps["m0"].Put(uint32(0), first)))
		runner := must(first.NewRunner(nil))(t)
		for run := range sandbox.MayGotoAllowance/turns + 8 {
			if got := must(runner.Run(make([]byte, 64)))(t).Value; got != turns {
				t.Fatalf("run %d made %d turns, want %d", run, got, turns)
			}
		}
	})
}

// After a tail call, the address of a record may be that of a value. Compiled code takes a value to stay.
func TestGivingBackARecordKeepsAValue(t *testing.T) {
	for _, size := range []int{0, 8} {
		enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
			c, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP}, fmt.Sprintf(`r6 = r1
				r7 = *(u32 *)(r6 + 0); r8 = *(u8 *)(r7 + 0); *(u8 *)(r7 + 0) = 1; if r8 != 0 goto second
				r1 = m1 ll; r2 = %d; r3 = 0; call bpf_ringbuf_reserve; r1 = r6; %s exit
				second: r1 = m2 ll; r2 = r10; r2 += -4; call bpf_map_lookup_elem; if r0 == 0 goto out
				r6 = r0; r1 = r0; r2 = 0; call bpf_ringbuf_discard; r0 = *(u32 *)(r6 + 0)
				out: exit`, size, callNext), programs, definition(ebpf.RingBuf, 0, 0, 4096, 0), definition(ebpf.Hash, 4, 4, 1, 0))
			check(t, errors.Join(c.Maps["m0"].Put(uint32(0), p), c.Maps["m2"].Put(uint32(0), uint32(7))))
			equal(t, "the value", must(p.Run(slices.Repeat([]byte{0}, 64), nil))(t).Value, 7)
		})
	}
}
