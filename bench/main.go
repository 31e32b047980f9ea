// Bench measures bpfvm beside native code, Linux's JIT and wazero, checks every
// result, and prints Markdown tables.
//
//	go run .                                    the workloads
//	go run . -suites all -svg chart.svg         everything but the suite kept
//	go run . -workloads fnv,json -peers compiler,native
//	go run . -suites datapaths -rows balance -columns single -hold 5s -cpuprofile cpu.prof
//
// The peers need clang and lld, and Linux's JIT needs the right to call bpf(2).
// One that is missing leaves a note. To add a suite, call [register] from a new file.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/bpfvm/bpfvm/internal/testing/workloads"
)

// A suite measures one subject and prints its tables.
type suite struct {
	name      string // for -suites
	title     string
	order     int  // of its place in the output
	onRequest bool // so all leaves it out
	run       func(*session) error
}

var suites []suite

// register adds a suite. Call it from an init function.
func register(s suite) {
	suites = append(suites, s)
	slices.SortStableFunc(suites, func(a, b suite) int { return cmp.Compare(a.order, b.order) })
}

// A session is one run of the benchmark.
type session struct {
	out       io.Writer
	suites    []suite
	workloads []workloads.Workload
	peers     []peer
	rounds    int
	slice     time.Duration // how long one contender runs in one round
	quick     bool          // suites should do just enough to show that they work
	svg       string

	rows, columns filter        // choose what is timed
	hold          time.Duration // if set, each contender runs once for this long, for a profiler
	cpuProfile    string

	notes    []string
	cleanups []func() error
}

func main() {
	s, err := newSession(os.Args[1:], os.Stdout)
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	if err := s.run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func newSession(args []string, out io.Writer) (*session, error) {
	suiteName := func(s suite) string { return s.name }
	peerName := func(p peer) string { return p.name }
	s := &session{out: out, slice: 3 * time.Millisecond}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	suiteList := flags.String("suites", "workloads", "`names` of suites, or all: "+join(suites, suiteName))
	workloadList := flags.String("workloads", "all", "`names` of workloads")
	peerList := flags.String("peers", "compiler,interpreter,native,linux,wazero", "`names` of peers, or all: "+join(peers, peerName))
	flags.IntVar(&s.rounds, "rounds", 20, "time everything `n` times in turn, and keep the best")
	flags.BoolVar(&s.quick, "quick", false, "check the results, with only rough timings")
	flags.StringVar(&s.svg, "svg", "", "draw the workloads in this `file`")
	flags.Var(&s.rows, "rows", "time only the rows that match this `regexp`")
	flags.Var(&s.columns, "columns", "time only the columns that match this `regexp`")
	flags.DurationVar(&s.hold, "hold", 0, "instead of rounds, run each row and column for this `long`, and name compiled code for perf")
	flags.StringVar(&s.cpuProfile, "cpuprofile", "", "write a profile of the timed code to this `file`; each table overwrites the last's")
	if err := flags.Parse(args); err != nil {
		return nil, err
	}
	if flags.NArg() > 0 || s.rounds < 1 {
		return nil, errors.New("it takes only flags, and at least one round: see -help")
	}
	if s.quick {
		s.rounds, s.slice = min(s.rounds, 2), 300*time.Microsecond
	}
	var errSuites, errWorkloads, errPeers error
	s.suites, errSuites = pick(suites, suiteName, *suiteList)
	s.workloads, errWorkloads = pick(workloads.All(), func(w workloads.Workload) string { return w.Name }, *workloadList)
	s.peers, errPeers = pick(peers, peerName, *peerList)
	if err := errors.Join(errSuites, errWorkloads, errPeers); err != nil {
		return nil, err
	}
	if *suiteList == "all" {
		s.suites = slices.DeleteFunc(slices.Clone(s.suites), func(s suite) bool { return s.onRequest })
	}
	if s.svg != "" && (!s.wants(native) || !slices.ContainsFunc(s.suites, func(s suite) bool { return s.name == "workloads" })) {
		return nil, errors.New("-svg needs the suite workloads and the peer native")
	}
	return s, nil
}

// pick returns the items that a comma-separated list names.
func pick[T any](items []T, name func(T) string, list string) ([]T, error) {
	if list == "all" {
		return items, nil
	}
	wanted := strings.Split(list, ",")
	for _, want := range wanted {
		if !slices.ContainsFunc(items, func(item T) bool { return name(item) == want }) {
			return nil, fmt.Errorf("there is no %q: choose from %s", want, join(items, name))
		}
	}
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !slices.Contains(wanted, name(item)) }), nil
}

func join[T any](items []T, name func(T) string) string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return strings.Join(names, ", ")
}

func (s *session) run() error {
	fmt.Fprintf(s.out, "%s. Best of %d interleaved rounds.\n", hardware(), s.rounds)
	for _, suite := range s.suites {
		fmt.Fprintf(s.out, "\n## %s\n", suite.title)
		err := s.excuse(suite.name, suite.run(s))
		for _, cleanup := range slices.Backward(s.cleanups) {
			err = errors.Join(err, cleanup())
		}
		if err != nil {
			return fmt.Errorf("%s: %w", suite.name, err)
		}
		if len(s.notes) > 0 {
			fmt.Fprintf(s.out, "\n- %s\n", strings.Join(s.notes, "\n- "))
		}
		s.notes, s.cleanups = nil, nil
	}
	return nil
}

// note prints a line after the suite's tables, once.
func (s *session) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(s.notes, note) {
		s.notes = append(s.notes, note)
	}
}

// later calls cleanup when the suite ends.
func (s *session) later(cleanup func() error) { s.cleanups = append(s.cleanups, cleanup) }

func hardware() string {
	model := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	for line := range strings.Lines(string(info)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			model = strings.TrimSpace(value)
			break
		}
	}
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	version, _, _ := strings.Cut(string(release), "-")
	return fmt.Sprintf("%s, %d CPUs, %s, %s", model, runtime.NumCPU(), strings.TrimSpace(runtime.GOOS+" "+version), runtime.Version())
}
