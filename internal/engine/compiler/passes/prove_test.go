package passes

import "testing"

func TestProve(t *testing.T) {
	testPass(t, "prove", []example{
		{"a decided branch", `r0 = *(u8 *)(r1 + 0); if r0 < 256 goto +1; r0 = 7; exit`, counts{`branch`: 0}, false},
		{"a needless mask", `r0 = *(u8 *)(r1 + 0); r0 += 1; r0 &= 511; exit`, counts{`and`: 0}, false},
		{"a needed mask", `r0 = *(u8 *)(r1 + 0); r0 += 1; r0 &= 255; exit`, counts{`and`: 1}, true},
		{"small operands divide in 32 bits", `r0 = *(u16 *)(r1 + 0); r3 = *(u8 *)(r1 + 2); r0 s/= r3; exit`,
			counts{`= div32`: 1}, false},
		{"the test moves to the next value", `r0 = 0; r3 = 0; loop: r4 = r3; r0 ^= r3; r3 += 2; if r4 < 100 goto loop; exit`,
			counts{`branch64 < v\d+ 102`: 1}, false},
		{"a constant in read-only data", `r3 = var_addr(1); r0 = *(u16 *)(r3 + 1); exit`, counts{`read`: 0, `store64 state 0 770\b`: 1}, false},
	})
}
