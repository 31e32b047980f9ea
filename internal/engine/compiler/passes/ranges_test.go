package passes

import "testing"

func TestSurvey(t *testing.T) {
	testPass(t, "prove", []example{
		{"both ways into a merge", unknowns + `r4 = 8; if r3 > 5 goto +1; r4 = r3; r5 = var_addr(0); r5 += r4; r0 = *(u8 *)(r5 + 55); exit`,
			counts{`read8 .* proved`: 1}, false},
		{"a step that the data decides", `r3 = 0; r5 = var_addr(0); loop: r4 = r5; r4 += r3; r0 = *(u8 *)(r4 + 0); r3 += r0; if r3 < 64 goto loop; exit`,
			counts{`proved`: 1}, false},
		{"a fact stays on its own side", unknowns + `r5 = var_addr(0); r5 += r3; r0 = 0; if r3 > 9 goto +1; r0 = *(u8 *)(r5 + 0); r0 = *(u16 *)(r5 + 0); exit`,
			counts{`read8 .* proved`: 1, `read16 v\d+$`: 1}, false},
		{"an irreducible loop", unknowns + `r6 = 0; r5 = var_addr(0); if r3 == 0 goto b; a: r6 += 40; b: r4 = r5; r4 += r6; r0 = *(u8 *)(r4 + 0); if r0 != 0 goto a; exit`,
			counts{`read8 .* proved`: 0}, true},
	})
}
