package passes

import (
	"fmt"
	"testing"
)

// copyBytes copies the bytes at some offsets from r6 to r7.
func copyBytes(offsets ...int) (source string) {
	for _, at := range offsets {
		source += fmt.Sprintf("r0 = *(u8 *)(r6 + %d); *(u8 *)(r7 + %[1]d) = r0;", at)
	}
	return source + "r0 = 0; exit"
}

func TestPack(t *testing.T) {
	const data = "r7 = var_addr(0);"
	const checked = "r0 = *(u8 *)(r1 + 63); r6 = r1; r7 = var_addr(0);"
	testPass(t, "pack", []example{
		{"constants", data + "*(u8 *)(r7 + 1) = 0x22; *(u8 *)(r7 + 0) = 0x11; *(u16 *)(r7 + 2) = -1; r0 = 0; exit",
			counts{`store32 \S+ 0 0xffff2211`: 1, `store(8|16)`: 0}, false},
		{"a number", unknowns + data + "*(u8 *)(r7 + 0) = r3; r3 >>= 8; *(u8 *)(r7 + 1) = r3; r0 = 0; exit", counts{`store16`: 1, `store8|swap|shr`: 0}, false},
		{"a big-endian number", unknowns + data + "*(u8 *)(r7 + 1) = r3; r3 >>= 8; *(u8 *)(r7 + 0) = r3; r0 = 0; exit", counts{`store16`: 1, `swap16`: 1}, false},
		{"bytes of a number that are not neighbours", unknowns + data + "*(u8 *)(r7 + 0) = r3; r3 >>= 16; *(u8 *)(r7 + 1) = r3; r0 = 0; exit",
			counts{`store8`: 2}, true},
		{"a check in between", "*(u8 *)(r1 + 0) = 1; *(u8 *)(r1 + 1) = 2; r0 = 0; exit", counts{`store8`: 2}, true},
		{"a load in between", data + "*(u8 *)(r7 + 0) = 1; r0 = *(u16 *)(r7 + 0); *(u8 *)(r7 + 1) = 2; exit", counts{`store8`: 2}, true},
		{"a copy within a region", data + "r6 = r7; r6 += 6;" + copyBytes(4, 5, 2, 3, 0, 1), counts{`store32`: 1, `store16`: 1, `store8|branch`: 0}, false},
		{"a copy that reads what it has written", data + "r6 = r7; r7 += 1;" + copyBytes(0, 1, 2, 3), counts{`store8`: 4}, true},
		{"a copy of what one store has just written", unknowns + data + "r6 = r7; r6 += 16; *(u64 *)(r6 + 0) = r3;" + copyBytes(2, 3, 4, 5), counts{`load32`: 1}, false},
		{"a copy of what two have", unknowns + data + "r6 = r7; r6 += 16; *(u32 *)(r6 + 0) = r3; *(u32 *)(r6 + 4) = r4;" + copyBytes(2, 3, 4, 5),
			counts{`load16`: 2, `load32`: 0}, false},
		{"a copy that may", checked + copyBytes(0, 1, 2, 3), counts{`branch64 >= v\d+ 7 to`: 1, `store32`: 1, `store8`: 4}, false},
		{"a copy that is too short to test", checked + copyBytes(0, 1), counts{`branch|store16`: 0}, true},
	})
}
