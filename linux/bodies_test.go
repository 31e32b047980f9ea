package linux_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/internal/testing/packettest"
	"github.com/bpfvm/bpfvm/linux"
)

// These tests are of corners where a native body could part from its Go function, and that generated programs miss.

// An inner map's definition is checked only when a map is made from it. Its sizes may be 0, for any.
func TestAnyInnerDefinitionCompiles(t *testing.T) {
	const find = "r2 = r10; r2 += -8; call bpf_map_lookup_elem;"
	code := must(packettest.Assemble("r1 = outer ll;" + find + `if r0 == 0 goto out; r6 = r0
		r1 = r6; r2 = r10; r2 += -8; r3 = r2; r4 = 0; call bpf_map_update_elem
		r1 = r6; r2 = r10; r2 += -8; call bpf_map_delete_elem
		r1 = r6;` + find + "out:; exit"))(t)
	for kind := range ebpf.Arena + 2 {
		for _, key := range []uint32{0, 1, 4, 1 << 16} {
			for _, value := range []uint32{0, 8, 1<<32 - 1} {
				inner := definition(kind, key, value, 0, 0)
				c := must(linux.LoadCollectionSpec(&ebpf.CollectionSpec{
					Maps:     map[string]*ebpf.MapSpec{"outer": {Name: "outer", Type: ebpf.ArrayOfMaps, KeySize: 4, MaxEntries: 1, InnerMap: &inner}},
					Programs: map[string]*ebpf.ProgramSpec{"main": {Type: ebpf.XDP, Instructions: code}},
				}, nil))(t)
				equal(t, "the verdict", must(c.Programs["main"].Run(tcp4, nil))(t).Value, 0)
				check(t, c.Close())
			}
		}
	}
}

func TestALookUpPaysOnlyForItsOwnMap(t *testing.T) {
	const turns, each = 1000, 12
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		for _, choice := range []string{"r1 = m0 ll; if r2 != 0 goto +2; r1 = m1 ll", "r1 = m1 ll; if r2 == 0 goto +2; r1 = m0 ll"} {
			_, p := assemble(t, linux.Options{Engine: engine, Budget: turns * each}, fmt.Sprintf(`r6 = r2; r7 = 0
				next: r2 = r6; %s; r2 = r10; r2 += -64; call bpf_map_lookup_elem
				r7 += 1; if r7 < %d goto next
				exit`, choice, turns), definition(ebpf.LPMTrie, 36, 8, 4, 1), definition(ebpf.Array, 4, 8, 4, 0))
			must(p.Run(nil, nil))(t)
		}
	})
}

// The input of an empty packet must not point past its frame, where the collector would find some other object, or none.
func TestAnEmptyPacketPointsAtItsFrame(t *testing.T) {
	const size = 1 << 13
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		_, p := assemble(t, linux.Options{Engine: engine, Type: ebpf.XDP},
			"r6 = r1; r2 = -4; call bpf_xdp_adjust_meta; r1 = r6; r2 = 4; call bpf_xdp_adjust_meta; exit")
		for _, headroom := range []int{48, 1152, size, 8 * size} {
			runner := must(p.NewRunner(&linux.RunOptions{Headroom: headroom}))(t)
			for range 8 {
				equal(t, "the result", must(runner.Run(make([]byte, headroom)))(t).Value, 0)
				runtime.GC()
			}
		}
	})
}

// A tail call's target can give back its caller's record, but cannot take it out of the caller's address space.
func TestARecordThatIsStillLentIsNotReused(t *testing.T) {
	const reserve = "r1 = m0 ll; r2 = 8; r3 = 0; call bpf_ringbuf_reserve;"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := linux.Options{Engine: engine, Type: ebpf.XDP}
		c, p := assemble(t, options, "r6 = r1;"+reserve+`r7 = r0; *(u64 *)(r6 + 16) = r7; r1 = r6; call hop
			`+reserve+`*(u8 *)(r7 + 0) = 1; r1 = r0; r7 -= r0; r2 = 0; call bpf_ringbuf_submit; r7 >>= 40; r0 = r7; exit
			hop: r2 = m1 ll; r3 = 0; call bpf_tail_call; exit`, definition(ebpf.RingBuf, 0, 0, 4096, 0), definition(ebpf.ProgramArray, 4, 4, 1, 0))
		_, target := assemble(t, options, "r1 = *(u64 *)(r1 + 16); r2 = 0; call bpf_ringbuf_discard; exit")
		check(t, c.Maps["m1"].Put(uint32(0), target))
		runner := must(p.NewRunner(nil))(t)
		for range 3 {
			equal(t, "the first record's slot less the second's", must(runner.Run(tcp4))(t).Value, 1<<24-1)
			for event := range c.Maps["m0"].Events() {
				equal(t, "the second record", event.Data, make([]byte, 8))
			}
		}
	})
}

// Only compiled code returns to Go for a helper, so a trip shows that a run was not interpreted.
func TestHardenedRunsAreNeverInterpreted(t *testing.T) {
	trips, options := countTrips(t), linux.Options{Type: ebpf.XDP, Hardened: true}
	_, p := assemble(t, options, "r6 = *(u32 *)(r1 + 0); call bpf_ktime_get_ns; r0 = *(u8 *)(r6 + 0); exit")
	must(p.Run(tcp4, &linux.RunOptions{Meta: make([]byte, 4)}))(t)
	equal(t, "trips with metadata", *trips, 1)

	for _, options.Hardened = range []bool{true, false} {
		c, caller := assemble(t, options, "*(u32 *)(r1 + 4) = 0; r2 = m0 ll; r3 = 0; call bpf_tail_call; exit", definition(ebpf.ProgramArray, 4, 4, 1, 0))
		check(t, c.Maps["m0"].Put(uint32(0), p))
		*trips = 0
		must(caller.Run(tcp4, nil))(t)
		equal(t, "trips with a context that the caller has spoiled", *trips, 2)
	}
}
