package passes

import "testing"

const (
	// walk follows the list at r6, and adds up a field.
	walk       = "r0 = 0; loop: r3 = *(u32 *)(r6 + 8); r0 += r3; r6 = *(u64 *)(r6 + 0); if r6 != 0 goto loop; exit"
	lentList   = "call 1; r6 = r0;"
	staticList = "r6 = var_addr(0); r3 = r6; r3 += 16; *(u64 *)(r6 + 0) = r3;"
)

func TestChase(t *testing.T) {
	testPass(t, "chase", []example{
		{"nodes that could be anywhere", lentList + walk, counts{`read\d+ v\d+ chased`: 2, `read.*proved`: 0}, false},
		{"nodes that the program links", staticList + walk, counts{`read\d+ v\d+ chased`: 2, `read.*proved`: 2, `branch64 < v\d+ (61|57) `: 2}, false},
		{"links to two regions", staticList + "*(u64 *)(r6 + 16) = r1;" + walk, counts{`read\d+ v\d+ chased`: 2, `read.*proved`: 0}, false},
		{"a write to nodes that are constant",
			"r6 = var_addr(0); r3 = var_addr(1); *(u64 *)(r6 + 0) = r3; r0 = 0; loop: *(u8 *)(r6 + 8) = 1; r6 = *(u64 *)(r6 + 0); if r6 != 0 goto loop; exit",
			counts{`read.*proved`: 1, `write8.*proved`: 0}, false},
		{"an array of pointers", "r6 = var_addr(0); r7 = 0; r0 = 0; loop: r3 = r6; r3 += r7; r3 = *(u64 *)(r3 + 0); r0 = *(u8 *)(r3 + 0); r7 += 8; if r7 < 64 goto loop; exit",
			counts{`chased`: 0}, true},
	})
}

func TestFieldsOfANodeShareAPrediction(t *testing.T) {
	f := after(t, "budget", lentList+walk)
	if pattern, got := (counts{`= predict`: 1}).mismatch(f); pattern != "" {
		t.Errorf("got %d predictions, want 1:\n%v", got, f)
	}
}
