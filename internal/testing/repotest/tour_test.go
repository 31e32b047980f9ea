package repotest

import (
	"os"
	"regexp"
	"testing"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
)

func TestTheTourNamesWhatIsThere(t *testing.T) {
	page, err := os.ReadFile(testenv.Root(t, "CONTRIBUTING.md"))
	if err != nil {
		t.Fatal(err)
	}
	stops := regexp.MustCompile("`(\\w+)` in\\s+\\[[^]]+\\]\\(([^)]+)\\)").FindAllStringSubmatch(string(page), -1)
	if len(stops) < 10 {
		t.Errorf("the tour has only %d stops", len(stops))
	}
	for _, stop := range stops {
		code, err := os.ReadFile(testenv.Root(t, stop[2]))
		if err != nil || !regexp.MustCompile(`(?m)^(func (\(.*?\) )?|var )`+stop[1]+`\b`).Match(code) {
			t.Errorf("%s does not declare %s (%v)", stop[2], stop[1], err)
		}
	}
}
