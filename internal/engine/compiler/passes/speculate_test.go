package passes

import "testing"

func TestSpeculate(t *testing.T) {
	testPass(t, "speculate", []example{
		{"a region plus anything", unknowns + `r4 = var_addr(0); r4 += r3; r0 = *(u8 *)(r4 + 0); exit`,
			counts{`\[66\] speculated`: 1}, false},
		{"through a spill", `r3 = var_addr(0); *(u64 *)(r10 - 8) = r3; r1 = r10; call 1; r3 = *(u64 *)(r10 - 8); r0 = *(u8 *)(r3 + 0); exit`,
			counts{`\[66\] speculated`: 1}, false},
		{"one of two regions", unknowns + `r4 = var_addr(0); if r5 == 0 goto +1; r4 = r1; r4 += r3; r0 = *(u8 *)(r4 + 0); exit`,
			counts{`speculated`: 0}, true},
	})
}
