package passes

import (
	"testing"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

func TestProveAccesses(t *testing.T) {
	testPass(t, "prove", []example{
		{"within a tested length", `r0 = 0; if r2 < 8 goto +1; r0 = *(u32 *)(r1 + 4); exit`,
			counts{`read32 .* proved`: 1}, false},
		{"one byte past it", `r0 = 0; if r2 < 8 goto +1; r0 = *(u32 *)(r1 + 5); exit`, counts{`read32 .* confined`: 1}, false},
		{"after a check further on", `r0 = *(u8 *)(r1 + 9); r3 = *(u64 *)(r1 + 2); r0 += r3; exit`,
			counts{`read8 .* confined`: 1, `read64 .* proved`: 1}, false},
		{"a masked index", unknowns + `r3 &= 60; r4 = var_addr(0); r4 += r3; r0 = *(u32 *)(r4 + 0); exit`,
			counts{`read32 .* proved`: 1}, false},
		{"an entry of an array with lanes", "r1 = map_by_idx(2); r2 = r10; r2 += -4; call 0; r0 = *(u64 *)(r0 + 8); exit", counts{`read64 .* proved`: 1}, false},
		{"a masked index that overhangs", unknowns + `r3 &= 62; r4 = var_addr(0); r4 += r3; r0 = *(u32 *)(r4 + 0); exit`,
			counts{`read32 .* confined`: 1}, false},
		{"an index that could go anywhere", unknowns + `r1 += r3; r0 = *(u8 *)(r1 + 0); exit`, counts{`read8 v\d+$`: 1}, true},
		{"a write to read-only data", `r3 = var_addr(1); *(u8 *)(r3 + 0) = 0; r0 = 0; exit`,
			counts{`proved|confined`: 0}, true},
		{"an entry of an array", unknowns + `*(u32 *)(r10 - 4) = r3; r2 = r10; r2 += -4; r1 = map_by_idx(0); call 0; if r0 == 0 goto +1; r0 = *(u32 *)(r0 + 12); exit`,
			counts{`read32 .* proved`: 1, `callout`: 0}, false},
	})
}

func TestProveFindsWhatReachesAFrame(t *testing.T) {
	for _, test := range []struct {
		name, source string
		want         ir.Bytes
		mapped       bool
	}{
		{"a bounded index", unknowns + "r3 &= 12; r3 += r10; r0 = *(u32 *)(r3 - 32); exit", ir.Span(480, 496), false},
		{"one that may fault", unknowns + "r3 &= 63; r3 += r10; r0 = *(u8 *)(r3 - 32); exit", ir.Span(480, 512), false},
		{"a stray pointer", unknowns + "r6 = r10; r0 = *(u8 *)(r3 + 0); exit", ir.WholeFrame, true},
		{"a default on the stack, or a value", "r2 = r10; r2 += -16; r1 = map_by_idx(1); call 0; if r0 != 0 goto +2; r0 = r10; r0 += -8; r0 = *(u8 *)(r0 + 0); exit",
			ir.Span(504, 512), true},
		{"a field of a value that may be null", "r2 = r10; r2 += -16; r1 = map_by_idx(1); call 0; r0 = *(u8 *)(r0 + 4); exit", ir.Bytes{}, false},
		{"a helper", "r1 = r10; call 1; exit", ir.WholeFrame, true},
		{"a key at a fixed place", "r2 = r10; r2 += -16; r1 = map_by_idx(1); call 0; if r0 == 0 goto +1; r0 = *(u8 *)(r0 + 0); exit", ir.Bytes{}, false},
		{"one of two keys", "r2 &= 8; r2 += r10; r2 += -24; r1 = map_by_idx(1); call 0; if r0 == 0 goto +1; r0 = *(u8 *)(r0 + 0); exit", ir.Span(488, 504), false},
	} {
		if frame := after(t, "prove", test.source).Frames[0]; frame.Reached != test.want || frame.Mapped != test.mapped {
			t.Errorf("%s: reached %x, mapped %v; want %x, %v", test.name, frame.Reached, frame.Mapped, test.want, test.mapped)
		}
	}
}
