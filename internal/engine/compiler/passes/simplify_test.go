package passes

import "testing"

func TestSimplify(t *testing.T) {
	testPass(t, "simplify", []example{
		{"constants", `r0 = 6; r0 *= 7; r0 -= 2; w0 <<= 1; exit`, counts{`store64 state 0 80\b`: 1}, false},
		{"chained offsets", unknowns + `r3 += 5; r3 -= 2; r0 = r3; exit`, counts{`add64 v\d+ 3$`: 1, `sub`: 0}, false},
		{"zero extension", unknowns + `r3 <<= 32; r3 >>= 32; r0 = r3; exit`, counts{`and64 v\d+ 0xffffffff`: 1, `sh[lr]`: 0}, false},
		{"sign extension", unknowns + `r3 <<= 48; r3 s>>= 48; r0 = r3; exit`, counts{`signextend64 v\d+ \[16\]`: 1}, false},
		{"unequal shifts", unknowns + `r3 <<= 32; r3 s>>= 31; r0 = r3; exit`, counts{`signextend`: 0}, true},
		{"rotate", unknowns + `r0 = r3; r0 <<= 13; r3 >>= 51; r0 |= r3; exit`, counts{`rotate64 v\d+ \[13\]`: 1}, false},
		{"rotate without 32-bit instructions", unknowns + `r0 = r3; r0 <<= 7; r4 = 0xfe000000 ll; r3 &= r4; r3 >>= 25; r0 |= r3; *(u32 *)(r1 + 0) = r0; r0 = 0; exit`,
			counts{`rotate32 v\d+ \[7\]`: 1}, false},
		{"the same, of a word that needs no mask", `r3 = *(u32 *)(r1 + 0); r0 = r3; r0 <<= 7; r3 >>= 25; r0 |= r3; *(u32 *)(r1 + 0) = r0; r0 = 0; exit`,
			counts{`rotate32 v\d+ \[7\]`: 1}, false},
		{"the same, of one that does", unknowns + `r0 = r3; r0 <<= 7; r3 >>= 25; r0 |= r3; *(u32 *)(r1 + 0) = r0; r0 = 0; exit`, counts{`rotate`: 0}, true},
		{"shifts that do not add up", unknowns + `r0 = r3; r0 <<= 13; r3 >>= 50; r0 |= r3; exit`, counts{`rotate`: 0}, true},
		{"a signed shift is no rotate", unknowns + `r0 = r3; r0 <<= 13; r3 s>>= 51; r0 |= r3; exit`, counts{`rotate`: 0}, true},
		{"powers of two", unknowns + `r3 *= 8; r4 /= 4; r5 %= 16; r0 = r3; r0 ^= r4; r0 ^= r5; exit`, counts{`mul|div|mod`: 0}, false},
		{"masked count", unknowns + `r4 &= 63; r3 <<= r4; r0 = r3; exit`, counts{`and`: 0}, false},
		{"a narrower mask counts", unknowns + `r4 &= 31; r3 <<= r4; r0 = r3; exit`, counts{`and`: 1}, true},
		{"difference of pointers", unknowns + `r3 += 100; r4 = r3; r4 += 8; r4 -= r3; r0 = r4; exit`, counts{`store64 state 0 8\b`: 1}, false},
	})
}
