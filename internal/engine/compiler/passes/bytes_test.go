package passes

import "testing"

func TestCombineBytes(t *testing.T) {
	testPass(t, "bytes", []example{
		{"big-endian", `r0 = *(u8 *)(r1 + 0); r0 <<= 8; r3 = *(u8 *)(r1 + 1); r0 |= r3; exit`,
			counts{`load8`: 0, `load16`: 1, `swap16`: 1, `guard`: 2}, false},
		{"little-endian", `r0 = *(u16 *)(r1 + 4); r3 = *(u16 *)(r1 + 6); r3 <<= 16; r0 |= r3; exit`,
			counts{`load32`: 1, `load16|swap`: 0}, false},
		{"a gap", `r0 = *(u8 *)(r1 + 0); r0 <<= 8; r3 = *(u8 *)(r1 + 2); r0 |= r3; exit`, counts{`load8`: 2}, true},
		{"a store in between", `r0 = *(u8 *)(r1 + 0); r0 <<= 8; *(u8 *)(r1 + 0) = 0; r3 = *(u8 *)(r1 + 1); r0 |= r3; exit`,
			counts{`load8`: 2}, true},
		{"a byte that is used twice", `r0 = *(u8 *)(r1 + 0); r0 <<= 8; r3 = *(u8 *)(r1 + 1); r0 |= r3; r0 += r3; exit`,
			counts{`load8`: 2}, true},
		{"stack slots", `r1 = r10; call 1; *(u8 *)(r10 - 2) = r0; r0 = *(u8 *)(r10 - 1); r0 <<= 8; r3 = *(u8 *)(r10 - 2); r0 |= r3; exit`,
			counts{`load8`: 2}, true},
		{"a swap in a register", unknowns + `r0 = r3; r0 &= 0xff; r0 <<= 8; r3 >>= 8; r3 &= 0xff; r0 |= r3; exit`,
			counts{`swap16`: 1}, false},
	})
}
