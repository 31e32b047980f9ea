package enginetest

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/progen"
)

var neighbours = flag.Uint64("neighbours", 60, "how many programs of neighbouring accesses to generate")

// strayedNeighbours returns accesses around one pointer, which seems to come from one region and may lead to another.
func strayedNeighbours(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	region := func() string {
		return pick("r1", "r1", "var_addr(1)", "var_addr(1)", "var_addr(2)", "map_val(map_by_idx(0)) + 0", "r7")
	}
	// A misaligned slot is never promoted, so the pointer is reloaded and its origin is only a guess.
	text := fmt.Sprintf(`#! length=140
		r7 = r10; r7 += -200; r3 = %s; r4 = %s; r4 -= r3; *(u64 *)(r1 + 0) = r4; r4 = *(u64 *)(r1 + 0)
		r3 += r4; *(u64 *)(r10 - 409) = r3; r3 = *(u64 *)(r10 - 409); %s
		top:`, region(), region(), pick("", "", "", "r3 ^= r2; r3 ^= r2"))
	size := pick("8", "32", "64")
	for range 2 + random.IntN(4) {
		offset := pick("0", "0", "0", "4")
		for range 1 + random.IntN(3) {
			text += fmt.Sprintf(pick("r5 = %s; r0 += r5;", "r5 = %s; r0 += r5;", "%s = r0;"), "*(u"+pick(size, size, "16")+" *)(r3 + "+offset+")")
			offset = pick("1", "8", "60", "92", "99", "100", "112", "120", "127")
		}
		text += "*(u8 *)(r1 + 1) = r0;"
	}
	return strings.ReplaceAll(text+pick("", "r3 += 4; r6 += 1; if r6 < 3 goto top;")+"exit", ";", "\n")
}

// A check that accesses share, or that stands for a later one, must cover every byte wherever the pointer really leads.
func TestNeighboursOfStrayedPointers(t *testing.T) {
	compiled := Engines()[1]
	if !compiled.Supported() {
		t.Skip("this platform has no compiler")
	}
	for seed := range *neighbours {
		p, err := progen.Parse(strayedNeighbours(rand.New(rand.NewPCG(seed, 0))))
		if err == nil {
			err = Compare(p, []Configuration{compiled})
		}
		if err != nil {
			t.Fatalf("program %d: %v", seed, err)
		}
	}
}
