package passes

import "testing"

func TestUnroll(t *testing.T) {
	testPass(t, "unroll", []example{
		{"completely", unknowns + `r0 = 0; r6 = 0; loop: r0 *= r3; r6 += 1; if r6 < 5 goto loop; exit`,
			counts{`mul`: 5, `branch`: 0}, false},
		{"with turns left over", unknowns + `r0 = 0; r6 = 0; loop: r0 *= r3; r6 += 1; if r6 < 803 goto loop; exit`,
			counts{`mul`: 11, `trips 100`: 1}, false},
		{"of unknown length", unknowns + `r0 = 0; r6 = 0; loop: r0 *= r3; r6 += 1; if r6 < r4 goto loop; exit`,
			counts{`mul`: 5, `branch`: 3}, false},
		{"of unknown but short length", unknowns + `r4 &= 7; r0 = 0; r6 = 0; loop: r0 *= r3; r6 += 1; if r6 < r4 goto loop; exit`,
			counts{`mul`: 1}, true},
		{"with a call", `r6 = 0; loop: call 1; r6 += 1; if r6 < 4 goto loop; exit`, counts{`callout`: 1}, true},
	})
}
