package linux_test

import (
	"math"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// chooseLoad returns a context for the programs of packet_loads.c.
func chooseLoad(load int, index int32, change int) []byte {
	const cb = 48
	context := make([]byte, abi.SKBSize)
	for i, word := range []uint32{uint32(load), uint32(index), uint32(change)} {
		le.PutUint32(context[cb+4*i:], word)
	}
	return context
}

func TestPacketLoadsAsLinux(t *testing.T) {
	const network, link, indexed, loads, changes = -0x10_0000, -0x20_0000, 3, 7, 4
	indexes := []int32{math.MinInt32, math.MaxInt32}
	for _, base := range []int32{0, network, link} {
		for _, distance := range []int32{-1, 0, 1, 12, 13, 14, 35, 36, 46, 47, 48, 49, 50, 57, 58, 60, 61, 62, 63, 64, 71, 72} {
			indexes = append(indexes, base+distance)
		}
	}
	compare(t, objectPath("packet_loads"), func(tr *transcript) {
		play := func(program string, load int, index int32, change int) {
			r0, _ := tr.run(program, frame(64, ipv4(udp, 1, 2)), chooseLoad(load, index, change))
			tr.note("%s, change %d, load %d at %#x: %#x", program, change, load, index, r0)
		}
		for load := range loads {
			for i, index := range indexes {
				if load >= indexed && i > 0 {
					break
				}
				play("filter", load, index, 0)
				for change := range changes {
					play("classifier", load, index, change)
				}
			}
		}
	})
}

// Linux's test runs cannot give a socket buffer metadata.
func TestPacketLoadsSkipMetadata(t *testing.T) {
	const load = "r0 = *(u8 *)skb[0]; r6 = r0; r0 = *(u8 *)skb[-0x200000]; r6 += r0; r2 = 63; r0 = *(u8 *)skb[r2]; r0 += r6; exit"
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options := linux.Options{Engine: engine, Type: ebpf.SchedCLS}
		c, caller := assemble(t, options, "r2 = *(u32 *)(r1 + 140);"+callNext+"exit", programs)
		_, p := assemble(t, options, "r2 = *(u32 *)(r1 + 140); *(u8 *)(r2 + 0) = 9;"+load)
		check(t, c.Maps["m0"].Put(uint32(0), p))
		for _, first := range []*linux.Program{p, caller} {
			runner := must(first.NewRunner(&linux.RunOptions{Meta: []byte{7, 7, 7, 7}}))(t)
			// The second tail call is a jump.
			for _, packet := range [][]byte{{0: 1, 63: 40}, {0: 1, 63: 40}, {0: 1, 62: 40}} {
				want := map[int]uint64{64: 42}[len(packet)]
				if got := must(runner.Run(packet))(t).Value; got != want {
					t.Errorf("on %d bytes got %d, want %d", len(packet), got, want)
				}
			}
		}
	})
}
