package passes

import "testing"

func TestProveByTheLength(t *testing.T) {
	testPass(t, "prove", []example{
		{"i < len", unknowns + `r3 &= 0xffff; r0 = 0; if r3 >= r2 goto +2; r1 += r3; r0 = *(u8 *)(r1 + 0); exit`,
			counts{`read8 .* proved`: 1}, false},
		{"i <= len", unknowns + `r3 &= 0xffff; r0 = 0; if r3 > r2 goto +2; r1 += r3; r0 = *(u8 *)(r1 + 0); exit`,
			counts{`read8 .* confined`: 1}, false},
		{"i + 4 <= len", unknowns + `r3 &= 0xffff; r4 = r3; r4 += 4; r0 = 0; if r4 > r2 goto +2; r1 += r3; r0 = *(u32 *)(r1 + 0); exit`,
			counts{`read32 .* proved`: 1}, false},
		{"i + 4 may wrap", unknowns + `r4 = r3; r4 += 4; r0 = 0; if r4 > r2 goto +2; r1 += r3; r0 = *(u32 *)(r1 + 0); exit`,
			counts{`read32 .* proved`: 0}, true},
		{"len - i >= 4", unknowns + `r0 = 0; if r3 > r2 goto +4; r2 -= r3; if r2 < 4 goto +2; r1 += r3; r0 = *(u32 *)(r1 + 0); exit`,
			counts{`read32 .* proved`: 1}, false},
		{"a signed test lets negatives by", unknowns + `r0 = 0; if r3 s>= r2 goto +2; r1 += r3; r0 = *(u8 *)(r1 + 0); exit`,
			counts{`read8 .* proved`: 0}, true},
		{"a 32-bit test says nothing of the rest", unknowns + `r0 = 0; if w3 >= w2 goto +2; r1 += r3; r0 = *(u8 *)(r1 + 0); exit`,
			counts{`read8 .* proved`: 0}, true},
	})
}
