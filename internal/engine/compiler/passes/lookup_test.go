package passes

import "testing"

func TestEarlyLookUps(t *testing.T) {
	const start = "call 1; r6 = r0; r7 = 0; loop: r3 = r6; r3 += r7; r0 = *(u8 *)(r3 + 0);"
	testPass(t, "lower", []example{
		{"a bounded index", start + "r7 += r0; if r7 < 99 goto loop; exit", counts{`guard8`: 1, `select`: 2}, false},
		{"a walk", "call 1; r6 = r0; loop: r0 = *(u8 *)(r6 + 0); r6 += 1; if r0 != 0 goto loop; exit", counts{`guard8`: 1}, false},
		{"a walk that is not checked on every turn", "call 1; r6 = r0; loop: if r6 & 64 goto +1; r0 = *(u8 *)(r6 + 0); r6 += 1; if r0 != 0 goto loop; exit",
			counts{`guard8`: 2}, false},
		{"any index", start + "r7 += r0; if r0 != 0 goto loop; exit", counts{`guard8`: 2}, false},
		{"a call may change the regions", start + "r7 += r0; call 1; if r7 < 99 goto loop; exit", counts{`guard8`: 2}, false},
	})
}
