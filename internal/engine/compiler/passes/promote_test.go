package passes

import "testing"

func TestPromote(t *testing.T) {
	testPass(t, "promote", []example{
		{"a spill in a loop", `*(u64 *)(r10 - 8) = 0; loop: r0 = *(u64 *)(r10 - 8); r0 += 1; *(u64 *)(r10 - 8) = r0; if r0 < r2 goto loop; exit`,
			counts{`frame(read|write)`: 0, `= phi`: 1}, false},
		{"a slot starts as zero", `r0 = *(u32 *)(r10 - 4); exit`, counts{`store64 state 0 0\b`: 1}, false},
		{"mixed sizes", unknowns + `*(u64 *)(r10 - 8) = r3; *(u8 *)(r10 - 7) = r4; r0 = *(u32 *)(r10 - 8); exit`,
			counts{`frame(read|write)`: 0}, false},
		{"overlapping slots", unknowns + `*(u64 *)(r10 - 8) = r3; r0 = *(u64 *)(r10 - 12); exit`, counts{`frameread`: 1, `framewrite`: 1}, true},
		{"a pointer for an inlined callee", `r1 = r10; r1 += -8; call set; r0 = *(u64 *)(r10 - 8); exit; set: *(u64 *)(r1 + 0) = 7; exit`,
			counts{`write`: 0, `store64 state 0 7\b`: 1}, false},
		{"a helper may reach the frame", `*(u64 *)(r10 - 8) = 1; r1 = r10; call 1; r0 = *(u64 *)(r10 - 8); exit`,
			counts{`frameread`: 1, `framewrite`: 1}, true},
		{"below an array, but not in it", unknowns + `*(u64 *)(r10 - 80) = r4; *(u64 *)(r10 - 8) = r5; r3 &= 56; r6 = r10; r6 += -64; r6 += r3; r0 = *(u64 *)(r6 + 0); r4 = *(u64 *)(r10 - 80); r0 += r4; exit`,
			counts{`frameread`: 0, `framewrite`: 1}, false},
	})
}
