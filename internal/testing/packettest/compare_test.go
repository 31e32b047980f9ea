package packettest

import (
	"errors"
	"flag"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
)

var (
	firstSeed   = flag.Uint64("seed", 0, "the seed of the first case; with -duration, the default comes from the clock")
	programs    = flag.Uint64("programs", 0, "how many cases to generate, if not the usual number")
	duration    = flag.Duration("duration", 0, "generate cases for this long instead")
	only        = flag.String("configuration", "", "compare only the configurations whose names contain this")
	digests     = flag.Bool("digests", false, "have TestDigests print a line for each seed")
	transcripts = flag.Bool("transcript", false, "have TestDigests print each case, and all that its digest stands for")
	reach       = flag.Bool("reach", false, "have TestReach go on until cases have reached every result and fault")
)

func isSet(name string) (set bool) {
	flag.Visit(func(f *flag.Flag) { set = set || f.Name == name })
	return set
}

// cases yields those that the flags ask for, or else the usual number.
func cases(t *testing.T, usual uint64) iter.Seq[*Case] {
	return func(yield func(*Case) bool) {
		start, first, count, n := time.Now(), *firstSeed, *programs, uint64(0)
		if *duration > 0 && !isSet("seed") {
			first = uint64(start.UnixMicro())
		}
		if count == 0 && testing.Short() {
			count = usual / 8
		} else if count == 0 {
			count = usual
		}
		for (n < count && *duration == 0 || time.Since(start) < *duration) && yield(Generate(first+n)) {
			n++
		}
		t.Logf("%d cases from seed %d", n, first)
	}
}

func TestGenerated(t *testing.T) {
	// A fault in generated code kills the process, and leaves only this to say which case it was.
	current := filepath.Join(t.TempDir(), "current.s")
	fmt.Println("if this test crashes, the case and the command to repeat it are in", current)
	failures, compared := 0, 0
	for c := range cases(t, 200) {
		if err := os.WriteFile(current, fmt.Appendf(nil, "# %s\n%v", commandFor(c, nil), c), 0o600); err != nil {
			t.Fatal(err)
		}
		chosen := slices.DeleteFunc(configurations(c), func(c Configuration) bool { return !strings.Contains(c.Name, *only) })
		compared += len(chosen)
		if err := Compare(c, chosen); err != nil {
			t.Errorf("%v\nTo repeat it:\n\t%s", err, commandFor(c, err))
			if failures++; failures == 3 {
				break
			}
		}
	}
	if compared == 0 {
		t.Errorf("no configuration is named like %q", *only)
	}
}

// commandFor returns the command that generates c again, under the configuration that err blames, if any.
func commandFor(c *Case, err error) string {
	command := fmt.Sprintf("go test ./internal/testing/packettest -run Generated -seed %d -programs 1", c.Seed)
	if m, ok := errors.AsType[*Mismatch](err); ok {
		command += fmt.Sprintf(" -configuration %q", m.Configuration)
	}
	return command
}

// TestDigests checks that a seed decides its digest, without which two versions could not be compared.
func TestDigests(t *testing.T) {
	for c := range cases(t, 40) {
		first, err := Digest(c)
		if err != nil {
			t.Fatalf("%v\n\n%v", err, c)
		}
		if again, err := Digest(Generate(c.Seed)); err != nil || again != first {
			t.Errorf("got  %s\nthen %s (error: %v)", first, again, err)
		}
		if *digests {
			fmt.Println(first)
		}
		if *transcripts {
			text, err := Transcript(c)
			if err != nil {
				t.Fatal(err)
			}
			fmt.Printf("%v\n%s\n", c, text)
		}
	}
}

func TestDigestMarksASpentBudget(t *testing.T) {
	for code, spends := range map[string]bool{"r0 = 0; exit": false, "again:; if r10 != 0 goto again; exit": true} {
		c := &Case{Type: ebpf.XDP, Programs: []Program{{Name: "main", Lines: []string{code}}}, Rounds: []Round{{Packets: [][]byte{make([]byte, 60)}}}}
		if line, err := Digest(c); err != nil || strings.HasSuffix(line, "OUT-OF-BUDGET") != spends {
			t.Errorf("%s gives %s (error: %v)", code, line, err)
		}
	}
}
