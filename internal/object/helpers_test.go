package object

import (
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestHelpersAreNamedAsInLibbpf(t *testing.T) {
	header, err := os.ReadFile("/usr/include/bpf/bpf_helper_defs.h")
	if err != nil {
		testenv.Missing(t, "libbpf's headers")
	}
	definitions := regexp.MustCompile(`(bpf_\w+)\)\(.*\) = \(void \*\) (\d+);`).FindAllStringSubmatch(string(header), -1)
	if len(definitions) < 200 {
		t.Fatalf("the header has only %d helpers", len(definitions))
	}
	for _, definition := range definitions {
		want, _ := strconv.Atoi(definition[2])
		if id, _ := HelperID(definition[1]); int(id) != want || HelperName(id) != definition[1] {
			t.Errorf("libbpf's helper %d is %s, but ours is %s", want, definition[1], HelperName(int32(want)))
		}
	}
}

func TestOtherNumbersAndNamesAreNotHelpers(t *testing.T) {
	if _, ok := HelperID("loop"); ok || HelperName(0)+HelperName(-1)+HelperName(LastHelper+1) != "" {
		t.Error("the names go beyond helpers 1 to 211")
	}
}
