package passes

import "testing"

func TestNumber(t *testing.T) {
	testPass(t, "number", []example{
		{"operands in either order", unknowns + `r0 = r3; r0 *= r4; r4 *= r3; r0 += r4; exit`, counts{`mul`: 1}, false},
		{"one look-up for two fields", `call 1; *(u32 *)(r0 + 4) = 1; r0 = *(u32 *)(r0 + 8); exit`,
			counts{`guard32 < `: 1, `guard32 s<`: 2}, false},
		{"twin counters", `r0 = 0; r3 = 0; r4 = 0; loop: r0 ^= r4; r3 += 1; r4 = r3; if r0 != r2 goto loop; exit`,
			counts{`= phi`: 2}, false},
		{"a call may change the regions", `call 1; r6 = r0; r7 = *(u32 *)(r6 + 4); call 1; r0 = *(u32 *)(r6 + 4); r0 += r7; exit`,
			counts{`guard32 < `: 2, `guard32 s<`: 2}, true},
		{"another goroutine may change memory", `r0 = *(u8 *)(r1 + 0); r3 = *(u8 *)(r1 + 0); r0 += r3; exit`,
			counts{`load8`: 2}, true},
	})
}
