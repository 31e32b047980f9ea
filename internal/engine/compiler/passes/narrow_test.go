package passes

import "testing"

func TestNarrow(t *testing.T) {
	testPass(t, "narrow", []example{
		{"only the low half is stored", unknowns + `r3 *= r4; r3 += r5; *(u32 *)(r1 + 0) = r3; r0 = 0; exit`,
			counts{`mul32`: 1, `add32`: 1}, false},
		{"the high half is shifted down", unknowns + `r3 *= r4; r3 >>= 8; *(u32 *)(r1 + 0) = r3; r0 = 0; exit`,
			counts{`mul64`: 1}, true},
		{"a field of the low half", unknowns + `r3 *= r4; r3 >>= 22; r3 &= 1023; r0 = r3; exit`, counts{`mul32`: 1, `shr32`: 1}, false},
		{"a field that has one bit of the high half", unknowns + `r3 *= r4; r3 >>= 23; r3 &= 1023; r0 = r3; exit`,
			counts{`mul64`: 1, `shr64`: 1}, true},
		{"the count of a shift", unknowns + `r3 *= r4; r5 <<= r3; r0 = r5; exit`, counts{`mul32`: 1, `shl64`: 1}, false},
		{"bits that a loop shifts down", unknowns + `r3 *= r4; loop: r3 >>= 1; r5 -= 1; if r5 != 0 goto loop; r0 = r3; r0 &= 1; exit`,
			counts{`mul64`: 1, `shr64`: 1}, true},
		{"round a loop", unknowns + `loop: r3 *= r4; r5 -= 1; if r5 != 0 goto loop; *(u16 *)(r1 + 0) = r3; r0 = 0; exit`,
			counts{`mul32`: 1, `add64`: 1}, false},
	})
}
