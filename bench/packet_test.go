package main

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
)

// prepared sets a case up on both sides and checks it, without timing it. It skips unless both can run it.
func prepared(t *testing.T, p packetCase) (pair, error) {
	t.Helper()
	s, err := newSession(nil, io.Discard)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		for _, cleanup := range s.cleanups {
			if err := cleanup(); err != nil {
				t.Error(err)
			}
		}
	})
	both, err := s.prepare(p)
	if err = s.excuse(p.name, err); len(s.notes) > 0 {
		t.Skip(s.notes)
	}
	return both, err
}

func TestKeptProgramsAgreeWithLinux(t *testing.T) {
	if os.Getenv("BPFVM_SAMPLES") == "" {
		t.Skip(errNoSamples)
	}
	for i, p := range keptCases() {
		p.name = fmt.Sprint("program ", i+1) // so that whoever is tuning need not learn which
		if _, err := prepared(t, p); err != nil {
			t.Errorf("%s: %v", p.name, err)
		}
	}
}

func TestDisagreementWithLinuxIsCaught(t *testing.T) {
	p := featureCase("shared", "shared")
	p.fill = func(m mapWriter) {
		value := uint64(1)
		if _, ok := m.(*linuxCase); ok {
			value = 2
		}
		for key := range uint32(1024) {
			m.put("flows", encode(key), value)
		}
	}
	if _, err := prepared(t, p); err == nil || !strings.Contains(err.Error(), "the first run gives") {
		t.Errorf("got %v", err)
	}
}

func TestLinuxRepeatsTheMainPath(t *testing.T) {
	both, err := prepared(t, ipTunnel())
	if err != nil {
		t.Fatal(err)
	}
	// Without the restoring, the headroom would be used up long before.
	const repeat = 100
	got, err := both.theirs.run(repeat)
	if err != nil || got.verdict != xdpTX || len(got.packet) != len(both.ours.packet)+ipv4Size {
		t.Errorf("got %v, %v", got, err)
	}
	if sent, err := total(both.theirs.collection.Maps["rxcnt"].Iterate(), ebpf.PerCPUArray); err != nil || sent != 1+laterRuns+repeat {
		t.Errorf("it counted %d packets (%v)", sent, err)
	}
}

func TestRewriteOf(t *testing.T) {
	const before = "abcdefghijkl"
	for after, want := range map[string]rewrite{
		before:           {},
		"abcdeXghijkl":   {offset: 4, original: []byte("efgh")},
		"++aXcdefghiXkl": {grown: 2, original: []byte(before)},
	} {
		got := rewriteOf([]byte(before), []byte(after))
		if got.grown != want.grown || got.offset != want.offset || !bytes.Equal(got.original, want.original) {
			t.Errorf("%s: got %+v, want %+v", after, got, want)
		}
	}
}

func TestOutsideNeedsTheSamples(t *testing.T) {
	t.Setenv("BPFVM_SAMPLES", "")
	if out := quickRun(t, "-suites", "outside"); !strings.Contains(out, "set BPFVM_SAMPLES") {
		t.Errorf("got\n%s", out)
	}
}

func TestProfileOfOneRow(t *testing.T) {
	profile := filepath.Join(t.TempDir(), "cpu.prof")
	out := quickRun(t, "-workloads", "fnv,table", "-rows", "fnv", "-columns", "interpreter", "-cpuprofile", profile, "-hold", "1ms")
	if info, err := os.Stat(profile); err != nil || info.Size() == 0 {
		t.Errorf("there is no profile: %v", err)
	}
	if !strings.Contains(out, interpreter) || strings.Contains(out, compiler) {
		t.Errorf("got\n%s", out)
	}
}
