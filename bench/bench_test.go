package main

import (
	"encoding/xml"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

func quickRun(t *testing.T, args ...string) string {
	t.Helper()
	var out strings.Builder
	s, err := newSession(append([]string{"-quick"}, args...), &out)
	if err == nil {
		err = s.run()
	}
	if err != nil {
		t.Fatal(err)
	}
	return out.String()
}

// Each suite checks its own results, so this also compares every peer on every workload.
func TestEverySuite(t *testing.T) {
	testenv.Tool(t, "clang-19")
	testenv.Tool(t, "wasm-ld-19")
	svg := filepath.Join(t.TempDir(), "chart.svg")
	out := quickRun(t, "-suites", "all", "-peers", "all", "-svg", svg)
	for _, suite := range suites {
		if printed := strings.Contains(out, "## "+suite.title+"\n\n"); printed == suite.onRequest {
			t.Errorf("%s: printed is %v", suite.name, printed)
		}
	}
	if strings.Contains(out, "NaN") || strings.Contains(out, "Inf") || strings.Contains(out, "not installed") {
		t.Errorf("a figure is bad or missing:\n%s", out)
	}
	drawing, err := os.ReadFile(svg)
	if err != nil {
		t.Fatal(err)
	}
	var parsed struct {
		Labels []string `xml:"text"`
	}
	if err := xml.Unmarshal(drawing, &parsed); err != nil || !slices.Contains(parsed.Labels, "checksum") {
		t.Errorf("the chart has the labels %q (%v)", parsed.Labels, err)
	}
}

func TestMissingPeerIsANote(t *testing.T) {
	t.Setenv("PATH", "")
	out := quickRun(t, "-workloads", "fnv")
	if !strings.Contains(out, "| fnv") || !strings.Contains(out, "- Not measured, native: clang is not installed.") {
		t.Errorf("got\n%s", out)
	}
}

func TestWrongResultIsCaught(t *testing.T) {
	w := workloads.Named("fnv")
	w.Result++
	for _, p := range peers {
		var out strings.Builder
		s, err := newSession([]string{"-quick", "-peers", p.name}, &out)
		if err != nil {
			t.Fatal(err)
		}
		s.workloads = []workloads.Workload{w}
		err = s.run()
		if !strings.Contains(out.String(), "Not measured") && (err == nil || !strings.Contains(err.Error(), "but should be")) {
			t.Errorf("%s: got %v", p.name, err)
		}
	}
}

func TestUnknownNameListsTheChoices(t *testing.T) {
	if _, err := newSession([]string{"-workloads", "fnv,nope"}, nil); err == nil || !strings.Contains(err.Error(), `"nope": choose from automaton, base64`) {
		t.Errorf("got %v", err)
	}
}

func TestContestKeepsTheBestRound(t *testing.T) {
	c := (&session{rounds: 3, slice: time.Millisecond}).newContest()
	calls := 0
	c.enter("row", "column", func() (loop, error) {
		return func(n int) (time.Duration, error) {
			calls++
			return time.Duration(n * (500 + calls%3*400)), nil
		}, nil
	})
	if ns, err := c.run(); err != nil || ns.of("row", "column") != 500 || !math.IsNaN(ns.of("row", "other")) {
		t.Errorf("got %v, %v", ns, err)
	}
}

func TestTable(t *testing.T) {
	var out strings.Builder
	(&session{out: &out}).print(table{
		{"Name", "ns", "Unmeasured", "Ratio"},
		{"a", figure(1234567.4), figure(missing), ratio(geometricMean([]float64{2, missing, 8}))},
		{"b", figure(2.34), ratio(missing), ratio(missing)},
	})
	const want = `
| Name |        ns | Ratio |
| ---- | --------: | ----: |
| a    | 1,234,567 |  4.00 |
| b    |       2.3 |     – |
`
	if out.String() != want {
		t.Errorf("got%swant%s", out.String(), want)
	}
}
