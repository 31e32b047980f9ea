package passes

import (
	"strings"
	"testing"
)

// inLoop repeats body with a new r3 each time, counting in r6.
func inLoop(body string) string {
	return unknowns + `top: r3 = *(u8 *)(r1 + 0);` + body + `; r6 += 1; if r6 != r2 goto top; exit`
}

func TestSelect(t *testing.T) {
	testPass(t, "select", []example{
		{"a minimum", unknowns + `r0 = r3; if r3 < r4 goto +1; r0 = r4; exit`, counts{`select64 <`: 1, `branch`: 0}, false},
		{"both arms compute", unknowns + `r0 = r3; if r3 & 1 goto +2; r0 >>= 1; goto +1; r0 *= 3; exit`,
			counts{`select64 &`: 1, `branch`: 0}, false},
		{"an arm that may fault", unknowns + `r0 = 0; if r3 < r4 goto +1; r0 = *(u8 *)(r1 + 99); exit`,
			counts{`select`: 0}, true},
		{"an arm that divides", unknowns + `r0 = r5; if r3 < r4 goto +1; r0 /= r4; exit`, counts{`select`: 0}, true},
		{"a long arm", unknowns + `r0 = r5; if r3 < r4 goto +5; r0 += r4; r0 ^= r3; r0 *= 5; r0 -= r4; r0 >>= 3; exit`,
			counts{`select`: 1, `branch`: 0}, false},
		{"too long an arm", unknowns + `r0 = r5; if r3 < r4 goto +8;` + strings.Repeat(`r0 += r4; r0 ^= r3;`, 4) + `exit`, counts{`select`: 0}, true},
		{"three choices", unknowns + `if r3 < r4 goto +3; r0 = r3; r3 = r4; r4 = r5; r0 *= r3; r0 *= r4; exit`, counts{`select`: 3}, false},
		{"an arm that is most of its loop", inLoop(`if r3 > r4 goto +9; r3 ^= r4; r3 += 1; r3 += 1; r3 += 1; r3 += 1; r3 += 1; r3 += 1; r3 += 1; r3 ^= r5; r0 += r3`),
			counts{`select64 > .* 0 9$`: 1, `charge v\d+ \[9\]`: 1, `branch`: 1}, false},
		{"a slow arm that no turn waits for", inLoop(`if r3 > r4 goto +2; r3 *= r5; r3 *= r4; r0 += r3`), counts{`select`: 1}, false},
		{"a slow arm that the next turn waits for", inLoop(`if r3 > r4 goto +2; r0 *= r5; r0 += r3`), counts{`select`: 0}, true},
		{"a quick arm that the next turn waits for", inLoop(`if r3 > r4 goto +1; r0 += r3`), counts{`select`: 1}, false},
		{"a test that the loop does not change", inLoop(`if r5 > r4 goto +1; r0 += r3`), counts{`select`: 0}, true},
		{"a test of the loop's counter", inLoop(`if r6 > r4 goto +1; r0 += r3`), counts{`select`: 0}, true},
	})
}
