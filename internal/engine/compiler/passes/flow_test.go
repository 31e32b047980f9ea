package passes

import "testing"

func TestFlow(t *testing.T) {
	testPass(t, "flow", []example{
		{"a chain of jumps", `r0 = 1; goto +0; r0 += 1; goto +0; exit`, counts{`^b\d+:`: 1, `count \[5\]`: 1}, false},
		{"a loop that ends in a goto", `r0 = 0; loop: r0 += 1; if r0 == r2 goto +1; goto loop; exit`, counts{`^b\d+:`: 3}, false},
		{"a call keeps counts apart", `r0 = 1; call 1; r0 += 1; exit`, counts{`count`: 2}, true},
	})
}
