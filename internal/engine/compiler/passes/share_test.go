package passes

import "testing"

func TestShare(t *testing.T) {
	const three = "r0 = *(u8 *)(r1 + 1); r6 = *(u16 *)(r1 + 4); r0 += r6; r6 = *(u8 *)(r1 + 9); r0 += r6;"
	testPass(t, "share", []example{
		{"three loads from the input", three + "exit", counts{`locate`: 1, `read`: 0}, false},
		{"two through a pointer", unknowns + "r0 = *(u8 *)(r3 + 9); r6 = *(u8 *)(r3 - 2); r0 += r6; exit", counts{`load8`: 2}, false},
		{"a load and then a store", unknowns + "r0 = *(u8 *)(r3 + 0); *(u8 *)(r3 + 1) = r0; exit", counts{`store8`: 1}, false},
		{"a store that a fault would not undo", unknowns + "*(u8 *)(r3 + 0) = 1; *(u8 *)(r3 + 1) = 2; r0 = 0; exit", counts{`store8`: 0}, true},
		{"another check in between", unknowns + "r0 = *(u8 *)(r3 + 0); r6 = *(u8 *)(r4 + 0); r7 = *(u8 *)(r3 + 1); r0 += r6; r0 += r7; exit",
			counts{`load8`: 0}, true},
	})
}
