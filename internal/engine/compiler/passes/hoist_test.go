package passes

import "testing"

func TestHoist(t *testing.T) {
	testPass(t, "hoist", []example{
		{"an invariant product", unknowns + `r0 = 0; loop: r6 = r3; r6 *= r4; r0 += r6; if r0 != r5 goto loop; exit`,
			counts{`mul64.*\n\tjump`: 1}, false},
		{"a load stays", `r0 = 0; loop: r0 = *(u8 *)(r1 + 0); if r0 == 0 goto loop; exit`, counts{`load8(.*\n\t)+branch`: 1}, true},
	})
}
