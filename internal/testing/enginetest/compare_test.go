package enginetest

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/internal/testing/progen"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the seed of the first program; with -duration, 0 takes one from the clock")
	programs  = flag.Uint64("programs", 400, "how many programs to generate")
	duration  = flag.Duration("duration", 0, "generate programs for this long instead")
	only      = flag.String("configuration", "", "compare only the configurations whose names contain this")
)

func chosenConfigurations(t testing.TB) []Configuration {
	chosen := slices.DeleteFunc(configurations(), func(c Configuration) bool { return !strings.Contains(c.Name, *only) })
	if len(chosen) == 0 {
		t.Fatalf("no configuration is named like %q", *only)
	}
	return chosen
}

// share returns the configurations for the nth program. A quick test has time for
// the first two and a few of the others in turn.
func share(all []Configuration, n uint64) []Configuration {
	const always, inTurn = 2, 3
	if len(all) <= always+inTurn || *duration > 0 || *firstSeed != 0 {
		return all
	}
	some, others := slices.Clone(all[:always]), all[always:]
	for i := range uint64(inTurn) {
		some = append(some, others[(n*inTurn+i)%uint64(len(others))])
	}
	return some
}

func TestGenerated(t *testing.T) {
	chosen, start, first := chosenConfigurations(t), time.Now(), *firstSeed
	if first == 0 && *duration > 0 {
		first = uint64(start.UnixMicro())
	}
	// A fault in generated code kills the process, and leaves only this to say which program it was.
	current := filepath.Join(t.TempDir(), "current.s")
	fmt.Println("if this test crashes, the program is in", current)
	failures, n, count := 0, uint64(0), *programs
	if testing.Short() {
		count = max(count/5, 1)
	}
	for ; failures < 3 && (n < count && *duration == 0 || time.Since(start) < *duration); n++ {
		p := progen.Generate(first + n)
		if err := os.WriteFile(current, []byte(p.String()), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := Compare(p, share(chosen, n)); err != nil {
			t.Error(err)
			failures++
		}
	}
	t.Logf("compared %d programs from seed %d under %d configurations", n, first, len(chosen))
}

// TestKept replays programs that once showed a bug, or that the generator is unlikely to write.
func TestKept(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.s")
	if err != nil || len(paths) == 0 {
		t.Fatal("found no programs:", err)
	}
	for n, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			p, err := progen.Parse(string(text))
			if err != nil {
				t.Fatal(err)
			}
			chosen := chosenConfigurations(t)
			if testing.Short() {
				chosen = share(chosen, uint64(n))
			}
			if err := Compare(p, chosen); err != nil {
				t.Error(err)
			}
		})
	}
}
