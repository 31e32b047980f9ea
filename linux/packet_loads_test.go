package linux_test

import (
	"math"
	"testing"

	"github.com/bpfvm/bpfvm/internal/linux/abi"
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
