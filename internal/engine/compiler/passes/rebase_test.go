package passes

import "testing"

func TestRebase(t *testing.T) {
	testPass(t, "rebase", []example{
		{"a walk through a region", `r0 = 0; r3 = var_addr(0); r4 = r3; r4 += 64; loop: r0 = *(u8 *)(r3 + 0); r3 += 1; if r3 < r4 goto loop; exit`,
			counts{`= phi 0 `: 1, `branch64 s< v\d+ 64 `: 1}, false},
		{"a list", `r3 = var_addr(0); loop: r0 = r3; r3 = *(u64 *)(r3 + 0); if r3 != 0 goto loop; exit`, counts{`= phi 0x`: 1, `add`: 0}, true},
		{"an order that might wrap", unknowns + `r0 = 0; r4 = var_addr(0); r5 = r4; r5 += 64; loop: r4 += r3; if r4 < r5 goto loop; exit`,
			counts{`branch64 < `: 1}, true},
	})
}
