package passes

import "testing"

func TestSink(t *testing.T) {
	testPass(t, "sink", []example{
		{"after the last use of the old value", unknowns + `r0 = 0; r6 = 0; loop: r7 = r6; r6 += 1; r0 *= r7; if r0 != r3 goto loop; exit`,
			counts{`mul64.*\n(\tcount.*\n)?\tv\d+ = add64`: 1}, false},
	})
}
