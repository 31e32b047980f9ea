package passes

import "testing"

func TestSelect(t *testing.T) {
	testPass(t, "select", []example{
		{"a minimum", unknowns + `r0 = r3; if r3 < r4 goto +1; r0 = r4; exit`, counts{`select64 <`: 1, `branch`: 0}, false},
		{"both arms compute", unknowns + `r0 = r3; if r3 & 1 goto +2; r0 >>= 1; goto +1; r0 *= 3; exit`,
			counts{`select64 &`: 1, `branch`: 0}, false},
		{"an arm that may fault", unknowns + `r0 = 0; if r3 < r4 goto +1; r0 = *(u8 *)(r1 + 99); exit`,
			counts{`select`: 0}, true},
		{"an arm that divides", unknowns + `r0 = r5; if r3 < r4 goto +1; r0 /= r4; exit`, counts{`select`: 0}, true},
	})
}
