package passes

import "testing"

func TestLower(t *testing.T) {
	testPass(t, "lower", []example{
		{"proved", `r3 = var_addr(0); r0 = *(u8 *)(r3 + 63); exit`, counts{`load8`: 1, `guard|speculate`: 0}, false},
		{"confined", `r0 = *(u16 *)(r1 + 6); exit`, counts{`load16`: 1, `guard`: 1}, false},
		{"speculated", unknowns + `r1 += r3; *(u8 *)(r1 + 0) = 1; r0 = 0; exit`, counts{`speculate8 .* writes`: 1}, false},
		{"unknown", `call 1; r0 = *(u8 *)(r0 + 0); exit`, counts{`guard8`: 2}, false},
		{"a check outlives its load", `r3 = *(u8 *)(r1 + 6); r0 = 0; exit`, counts{`load8`: 0, `guard`: 1}, false},
		{"only what can be read is cleared", unknowns + `r3 &= 12; r3 += r10; r0 = *(u32 *)(r3 - 32); exit`,
			counts{`clear v\d+ \[16\]`: 1, `remaps`: 0}, false},
		{"a shared frame is mapped and unmapped", `r1 = r10; call 1; exit`, counts{`clear v\d+ \[512\]`: 1, `512 remaps`: 2, ` 0 remaps`: 2}, false},
	})
}
