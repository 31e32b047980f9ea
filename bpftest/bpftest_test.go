package bpftest_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/bpftest"
	"github.com/bpfvm/bpfvm/internal/testing/testenv"
	"github.com/bpfvm/bpfvm/linux"
)

//go:generate clang-19 -target bpfel -O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu -c testdata/chain.c -o testdata/chain.o
//go:generate llvm-strip-19 -g testdata/chain.o

const chain, firewall = "testdata/chain.o", "../examples/firewall/bpf/firewall.o"

// three is the packet that chain.c's counts are for.
var three = append([]byte{3}, make([]byte, 19)...)

// A recorder is a test whose failures are kept.
type recorder struct {
	testing.TB
	log strings.Builder
}

func (r *recorder) Error(args ...any)                 { fmt.Fprintln(&r.log, args...) }
func (r *recorder) Errorf(format string, args ...any) { r.Error(fmt.Sprintf(format, args...)) }
func (r *recorder) Fatal(args ...any)                 { r.Error(args...); runtime.Goexit() }
func (r *recorder) Fatalf(format string, args ...any) { r.Fatal(fmt.Sprintf(format, args...)) }

// failures returns what a test reports.
func failures(t *testing.T, test func(testing.TB)) string {
	r := &recorder{TB: t}
	var run sync.WaitGroup
	run.Go(func() { test(r) })
	run.Wait()
	return r.log.String()
}

func wantMatch(t *testing.T, text, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(text) {
		t.Errorf("nothing matches %q in:\n%s", pattern, text)
	}
}

func answering(answers linux.HelperFunc) *linux.Options {
	return &linux.Options{Helpers: map[string]linux.HelperFunc{"consult": answers}, Budget: 1000}
}

func TestMocksAndCalls(t *testing.T) {
	object := bpftest.Load(t, chain, answering(bpftest.Return(2, -1)))
	for _, answer := range []int64{2, -1, -1} {
		result := object.Run(t, "ask", three, nil)
		result.WantValue(answer)
		result.WantValue(int64(uint32(answer)))
		result.WantEntry("seen", uint32(1), []int64{answer})
		result.WantEntry("seen", uint32(2), nil)
		calls := result.CallsTo("consult")
		if len(calls) != 1 || calls[0].Args[0] != 7 || calls[0].Result != answer || calls[0].Function != "ask" || len(result.Calls) != 3 {
			t.Errorf("the calls are %+v", result.Calls)
		}
		if want := fmt.Sprintf("[the answer is %d]", answer); fmt.Sprint(result.Printed) != want {
			t.Errorf("it printed %q", result.Printed)
		}
	}
}

func TestNestedCallsGetTheirOwnResults(t *testing.T) {
	object := bpftest.Load(t, chain, nil)
	object.SetGlobal(t, "total", uint64(100))
	result := object.Run(t, "start", three, nil)
	result.WantVerdict("XDP_TX")
	result.WantGlobal("total", uint64(138))
	var calls []string
	for _, call := range result.Calls {
		calls = append(calls, fmt.Sprint(call.Function, " ", call.Helper, " ", call.Result))
	}
	wantMatch(t, strings.Join(calls, ", "), `^start bpf_loop 5, start bpf_tail_call 3(, hop bpf_tail_call 3){3}$`)
}

func TestEachCheckFails(t *testing.T) {
	for pattern, check := range map[string]func(*bpftest.Result){
		`r0 is 2, want -2`: func(r *bpftest.Result) { r.WantValue(-2) },
		`the verdict is XDP_PASS \(2\), want XDP_DROP`:                               func(r *bpftest.Result) { r.WantVerdict("XDP_DROP") },
		`differs from offset 1 on:\n got 03 0+ \(20 bytes\)\nwant 03 01 \(2 bytes\)`: func(r *bpftest.Result) { r.WantData([]byte{3, 1}) },
		`seen\[1\] is \[2\], want \[3\]`:                                             func(r *bpftest.Result) { r.WantEntry("seen", uint32(1), []uint64{3}) },
		`seen\[1\] is 0200000000000000, want no entry`:                               func(r *bpftest.Result) { r.WantEntry("seen", uint32(1), nil) },
		`seen\[2\] has no entry`:                                                     func(r *bpftest.Result) { r.WantEntry("seen", uint32(2), []uint64{3}) },
		`fixed size`:                                                                 func(r *bpftest.Result) { r.WantEntry("seen", uint(1), nil) },
		`seen\[1\] is 2, want 3`:                                                     func(r *bpftest.Result) { r.WantEntry("seen", 1, 3) },
		`total is 0, want -1`:                                                        func(r *bpftest.Result) { r.WantGlobal("total", -1) },
		`did you mean "seen"`:                                                        func(r *bpftest.Result) { r.WantEntry("sean", uint32(1), nil) },
		`total is 0, want 1`:                                                         func(r *bpftest.Result) { r.WantGlobal("total", uint64(1)) },
		`it has 8 bytes, but`:                                                        func(r *bpftest.Result) { r.WantGlobal("total", uint32(0)) },
		`compared with nil`:                                                          func(r *bpftest.Result) { r.WantGlobal("total", nil) },
		`no ring buffer or perf event array named "seen"`:                            func(r *bpftest.Result) { r.WantEvents("seen") },
	} {
		wantMatch(t, failures(t, func(t testing.TB) {
			check(bpftest.Load(t, chain, answering(bpftest.Return(2))).Run(t, "ask", three, nil))
		}), pattern)
	}
}

func TestEventsAreThoseOfOneRun(t *testing.T) {
	log := failures(t, func(t testing.TB) {
		object, syn := bpftest.Load(t, firewall, nil), bpftest.TCP("10.0.0.1:1", "10.0.0.2:22", nil)
		object.Run(t, "", syn, nil).WantEvents("alerts", uint64(0))
		object.Run(t, "", syn, nil).WantEvents("alerts")
		object.Run(t, "", syn, nil).WantEvents("alerts", []byte{10, 0, 0, 2})
	})
	wantMatch(t, log, `(?s)alerts is 0, want 1.*alerts is 1, want 0.*event 0 of alerts is \[10 0 0 1 0 0 0 0\], want \[10 0 0 2\]`)
}

func TestAFailureShowsTheLastStepsOnce(t *testing.T) {
	log := failures(t, func(t testing.TB) {
		result := bpftest.Load(t, chain, answering(bpftest.Return(-2))).Run(t, "ask", three, nil)
		result.WantValue(0)
		result.WantValue(1)
	})
	wantMatch(t, log, `printk: "the answer is -2"\nThe last \d+ of \d+ steps:\nchain.c:\d+: `)
	wantMatch(t, log, `consult\(7\) = -2 \(ENOENT\)`)
	wantMatch(t, log, `bpf_map_update_elem\(map=seen, key=\[01000000\], value=\[feffffffffffffff\], flags=0x0\) = 0`)
	wantMatch(t, log, `chain.c:\d+: return answer;\n(.*\n)*.*returns -2\nask: r0 is \d+, want 1\n$`)
}

func TestFailuresThatEndATest(t *testing.T) {
	load := func(t testing.TB) *bpftest.Object { return bpftest.Load(t, chain, answering(nil)) }
	for pattern, test := range map[string]func(testing.TB){
		`absent.o`:                 func(t testing.TB) { bpftest.Load(t, "absent.o", nil) },
		`no program named "begin"`: func(t testing.TB) { load(t).Run(t, "begin", nil, nil) },
		`no map named "absent"`:    func(t testing.TB) { load(t).Put(t, "absent", nil, nil) },
		`absent`:                   func(t testing.TB) { load(t).SetGlobal(t, "absent", nil) },
		`no CPU 9`:                 func(t testing.TB) { load(t).Run(t, "ask", three, &linux.RunOptions{CPU: 9}) },
		`(?s)chain.c:47: read of 1 byte at packet\+0.*faults\n$`:          func(t testing.TB) { load(t).Run(t, "start", nil, nil) },
		`(?s)consult: this function is not built in.*consult\(7\) faults`: func(t testing.TB) { load(t).Run(t, "ask", three, nil) },
		`(?s)linux.Options.Budget.*The last 24 of 1000 steps`:             func(t testing.TB) { load(t).Run(t, "spin", three, nil) },
		`start returned 3, want a fault`:                                  func(t testing.TB) { load(t).RunToFault(t, bpfvm.OutOfBounds, "start", three, nil) },
		`not as wanted \(out of bounds\)`:                                 func(t testing.TB) { load(t).RunToFault(t, bpfvm.OutOfBounds, "spin", three, nil) },
	} {
		wantMatch(t, failures(t, func(recorded testing.TB) {
			test(recorded)
			t.Errorf("the test went on after %q", pattern)
		}), pattern)
	}
	if fault := load(t).RunToFault(t, bpfvm.OutOfBounds, "start", nil, nil).Fault; fault.Region != "packet" {
		t.Error("the fault is", fault)
	}
}

func TestAMockMayEndItsTest(t *testing.T) {
	var current testing.TB
	object := bpftest.Load(t, chain, answering(func(*bpfvm.Call) (uint64, error) {
		current.Fatal("not now")
		return 0, nil
	}))
	wantMatch(t, failures(t, func(t testing.TB) { current = t; object.Run(t, "ask", three, nil) }), "^not now\n$")
	object.Run(t, "start", three, nil).WantVerdict("XDP_TX")
}

func TestLoadCollectionSpec(t *testing.T) {
	spec, err := ebpf.LoadCollectionSpec(firewall)
	if err != nil {
		t.Fatal(err)
	}
	var coverage bpfvm.Coverage
	object := bpftest.LoadCollectionSpec(t, spec, &linux.Options{Coverage: &coverage})
	object.Put(t, "blocked", [4]byte{10, 0, 0, 1}, uint64(0))
	object.Run(t, "filter", bpftest.UDP("10.0.0.1:1", "10.0.0.2:2", nil), nil).WantVerdict("XDP_DROP")
	wantMatch(t, coverage.String(), `^[1-9]\d* of \d+ lines`)
}

// The counts are written in the source, and add up over parallel tests that each load the object.
func TestCoverageThroughLocalCallsCallbacksAndTailCalls(t *testing.T) {
	const tests = 6
	path := filepath.Join(t.TempDir(), "coverage.info")
	coverage := new(bpfvm.Coverage)
	t.Run("all", func(t *testing.T) {
		for i := range tests {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				t.Parallel()
				object := bpftest.Load(t, chain, &linux.Options{Coverage: coverage})
				if i%2 == 0 {
					object.Run(t, "start", three, nil)
				} else if _, err := object.Programs["start"].Run(three, nil); err != nil { // without a trace
					t.Error(err)
				}
			})
		}
	})
	if err := coverage.WriteFile(path); err != nil {
		t.Fatal(err)
	}
	lcov, checked := read(t, path), 0
	for i, line := range strings.Split(read(t, "testdata/chain.c"), "\n") {
		var count int
		_, comment, _ := strings.Cut(line, " // ")
		if _, err := fmt.Sscan(comment, &count); err == nil {
			wantMatch(t, lcov, fmt.Sprintf("\nDA:%d,%d\n", i+1, tests*count))
			checked++
		}
	}
	wantMatch(t, lcov, `FNDA:54,add\nFNDA:30,visit\nFNDA:24,hop\nFNDA:6,start\nFNDA:0,ask\n`)
	wantMatch(t, lcov, `BRDA:32,0,0,18\nBRDA:32,0,1,12\n`)
	if checked < 10 {
		t.Errorf("only %d lines have counts", checked)
	}
}

func TestCoverageFromTheEnvironment(t *testing.T) {
	path := filepath.Join(t.TempDir(), "coverage.html")
	t.Setenv("BPFTEST_COVER", path)
	for _, object := range []string{firewall, "../examples/kprobe/bpf/opens.o"} {
		t.Run("", func(t *testing.T) { bpftest.Load(t, object, nil).Run(t, "", three, nil) })
	}
	// Comments come only from the source files, which are used only if the objects are up to date.
	wantMatch(t, read(t, path), `(?s)An XDP firewall.*A kprobe that reports`)
}

func TestFramesAsTcpdumpReadsThem(t *testing.T) {
	tcpdump := testenv.Tool(t, "tcpdump")
	capture := []byte("\xd4\xc3\xb2\xa1\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\x00\x00\x01\x00\x00\x00")
	for _, frame := range [][]byte{
		bpftest.UDP("10.0.0.1:7", "10.0.0.2:9", []byte("odd")), bpftest.UDP("[fd00::1]:7", "[fd00::2]:9", nil),
		bpftest.TCP("10.0.0.1:7", "10.0.0.2:9", nil), bpftest.TCP("[fd00::1]:7", "[fd00::2]:9", []byte("odd")),
	} {
		capture = append(append(capture, []byte{8: byte(len(frame)), 12: byte(len(frame)), 15: 0}...), frame...)
	}
	cmd := exec.Command(tcpdump, "-nvvr", "-")
	cmd.Stdin = strings.NewReader(string(capture))
	out, err := cmd.CombinedOutput()
	if err != nil || strings.Contains(string(out), "bad") {
		t.Fatalf("%v: %s", err, out)
	}
	wantMatch(t, string(out), `(?s)10.0.0.1.7 > 10.0.0.2.9: \[udp sum ok\] UDP, length 3.*fd00::1.7 > fd00::2.9: \[udp sum ok\].*`+
		`Flags \[S\], cksum \w+ \(correct\).*Flags \[P\.\], cksum \w+ \(correct\).*length 3`)
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestTheManualQuotesTheExample(t *testing.T) {
	_, rest, _ := strings.Cut(read(t, "../docs/testing.md"), "```go\n")
	if snippet, _, _ := strings.Cut(rest, "```"); snippet == "" || !strings.Contains(read(t, "../examples/firewall/firewall_test.go"), snippet) {
		t.Errorf("the example does not have:\n%s", snippet)
	}
}
