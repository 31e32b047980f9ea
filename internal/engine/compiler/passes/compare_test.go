package passes

import "testing"

func TestSimplifyComparisons(t *testing.T) {
	testPass(t, "simplify", []example{
		{"known outcome", `r3 = 4; r0 = 1; if r3 s< -1 goto +1; r0 = 2; exit`, counts{`branch`: 0, `store64 state 0 2\b`: 1}, false},
		{"constant on the left", unknowns + `r6 = 5; r0 = 0; if r6 > r3 goto +1; r0 = *(u8 *)(r1 + 40); exit`,
			counts{`branch64 < v\d+ 5`: 1}, false},
		{"extended operands", unknowns + `r3 <<= 32; r3 s>>= 32; r0 = 0; if r3 s< -5 goto +1; r0 = *(u8 *)(r1 + 40); exit`,
			counts{`branch32 s<`: 1, `signextend`: 0}, false},
		{"a field in the other byte order", `r3 = *(u16 *)(r1 + 12); r3 = be16 r3; r0 = 0; if r3 != 0x86dd goto +1; r0 = *(u8 *)(r1 + 40); exit`,
			counts{`branch64 != v\d+ 56710`: 1, `swap`: 0}, false},
		{"a swap that truncates", unknowns + `r3 = be16 r3; r0 = 0; if r3 == 8 goto +1; r0 = *(u8 *)(r1 + 40); exit`, counts{`swap`: 1}, true},
		{"a swap that is ordered", `r3 = *(u16 *)(r1 + 12); r3 = be16 r3; r0 = 0; if r3 > 8 goto +1; r0 = *(u8 *)(r1 + 40); exit`, counts{`swap`: 1}, true},
		{"a test of a flag", unknowns + `r6 = 1; if r3 > r4 goto +1; r6 = 0; r0 = 0; if r6 == 0 goto +1; r0 = *(u8 *)(r1 + 40); exit`,
			counts{`branch64 <=`: 1, `select`: 0}, false},
	})
}
