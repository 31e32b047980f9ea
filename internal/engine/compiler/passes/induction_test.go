package passes

import "testing"

func TestProveLoops(t *testing.T) {
	testPass(t, "prove", []example{
		{"up to a constant", `r0 = 0; if r2 < 100 goto out; r3 = 0; loop: r4 = r1; r4 += r3; r0 = *(u32 *)(r4 + 0); r3 += 4; if r3 != 100 goto loop; out: exit`,
			counts{`proved`: 1, `trips 25`: 1}, false},
		{"one element too far", `r0 = 0; if r2 < 100 goto out; r3 = 0; loop: r4 = r1; r4 += r3; r0 = *(u32 *)(r4 + 0); r3 += 4; if r3 <= 100 goto loop; out: exit`,
			counts{`confined`: 1, `trips 26`: 1}, false},
		{"stepping over the limit", `r0 = 0; r3 = 0; loop: r0 ^= r3; r3 += 4; if r3 != 101 goto loop; exit`,
			counts{`trips`: 0}, true},
		{"wrapping past the limit", `r0 = 0; w3 = -10; loop: r0 ^= r3; w3 += 4; if w3 < -1 goto loop; exit`,
			counts{`trips`: 0}, true},
		{"down to zero", `r0 = 0; r5 = var_addr(0); w3 = 63; loop: r4 = r5; r4 += r3; r0 = *(u8 *)(r4 + 0); w3 -= 1; if w3 s> -1 goto loop; exit`,
			counts{`proved`: 1, `trips 64`: 1}, false},
		{"a second counter", `r0 = 0; r4 = var_addr(0); r3 = 8; loop: r0 = *(u64 *)(r4 + 0); r4 += 8; r3 -= 1; if r3 != 0 goto loop; exit`,
			counts{`proved`: 1, `trips 8`: 1}, false},
		{"until the length", `r0 = 0; if r2 == 0 goto out; r3 = 0; loop: r4 = r1; r4 += r3; r0 = *(u8 *)(r4 + 0); r3 += 1; if r3 != r2 goto loop; out: exit`,
			counts{`proved`: 1}, false},
		{"until a length that may be 0", `r0 = 0; r3 = 0; loop: r4 = r1; r4 += r3; r0 = *(u8 *)(r4 + 0); r3 += 1; if r3 != r2 goto loop; exit`,
			counts{`proved`: 0}, true},
		{"a pointer until the end", `r0 = 0; r2 += r1; loop: if r1 >= r2 goto out; r0 = *(u8 *)(r1 + 0); r1 += 1; goto loop; out: exit`,
			counts{`proved`: 1}, false},
		{"a large step", `r0 = 0; r3 = 0; r4 = 0x700000000 ll; loop: r0 ^= r3; r3 += 0x70000000; if r3 != r4 goto loop; exit`,
			counts{`trips 16`: 1}, false},
		{"a second exit", `r0 = 0; r3 = 0; loop: r0 = *(u8 *)(r1 + 0); if r0 == 0 goto out; r3 += 1; if r3 < 9 goto loop; out: exit`,
			counts{`trips`: 0}, true},
	})
}
