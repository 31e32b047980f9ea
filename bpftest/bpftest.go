// Package bpftest tests eBPF objects with go test, on any operating system and
// without privileges. It is to package linux what httptest is to net/http.
//
//	func TestBlockedSource(t *testing.T) {
//		firewall := bpftest.Load(t, "firewall.o", nil)
//		firewall.Put(t, "blocked", [4]byte{10, 0, 0, 1}, uint64(0))
//
//		result := firewall.Run(t, "filter", bpftest.UDP("10.0.0.1:4000", "10.0.0.2:53", nil), nil)
//		result.WantVerdict("XDP_DROP")
//		result.WantEntry("blocked", [4]byte{10, 0, 0, 1}, uint64(1))
//	}
//
// A fault or a failed check prints the last steps of the run, with their source lines.
//
// # Tracing programs
//
// Give the task, the arguments and the kernel's objects by field name, and check events in the same way:
//
//	result := tool.Run(t, "on_open", nil, &linux.RunOptions{
//		Task: linux.Task{PID: 7, Fields: linux.Fields{"real_parent": linux.Fields{"tgid": 1}}},
//		Args: []any{-100, "/etc/passwd"},
//	})
//	result.WantEvents("events", linux.Fields{"parent": 1, "path": "/etc/passwd"})
//
// # Constants and mocks
//
// Set constants in [linux.Options.Globals]. Mock any helper or kfunc in
// [linux.Options.Helpers], with [Return] or a function of your own. Every call,
// mocked or not, is in [Result.Calls].
//
// # Coverage
//
// If the environment variable BPFTEST_COVER names a file, it gets the coverage of
// all the tests of a package together, as [bpfvm.Coverage.WriteFile] writes it:
//
//	BPFTEST_COVER=coverage.html go test -count=1
package bpftest

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/marshal"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/isa"
	"github.com/bpfvm/bpfvm/linux"
)

// An Object is a loaded object under test. It is safe for concurrent use, but its
// runs take turns, so that each is left with its own events and messages.
type Object struct {
	*linux.Collection

	order isa.ByteOrder
	types *btf.Spec // or nil
	now   atomic.Int64

	turn sync.Mutex // held for a run

	// The embedded Collection can run programs out of turn, so what helpers change has a lock of its own.
	state   sync.Mutex
	printed []string
}

const (
	// defaultBudget stops an endless loop within a second or two, although every step is traced.
	defaultBudget = 10_000_000
	// defaultUptime is far enough from 0 that no program takes it for "never".
	defaultUptime = 24 * time.Hour
)

// Load loads the ELF object at path until the test ends, and fails the test if it cannot.
//
// options may be nil. Unless they say otherwise, runs repeat exactly: the clock
// stands at one day until [Object.SetClock] moves it, and random numbers come from a
// fixed seed. The budget is ten million instructions. Runs are always interpreted.
func Load(t testing.TB, path string, options *linux.Options) *Object {
	t.Helper()
	spec, err := bpfvm.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	linked := object.Reveal((*object.Opaque)(spec))
	o := &Object{order: linked.ByteOrder}
	if types, err := linked.Types(); err == nil {
		o.types = types.Spec
	}
	o.Collection, err = linux.Load(spec, o.complete(t, options, filepath.Dir(path)))
	return o.loaded(t, err)
}

// LoadCollectionSpec is [Load] for an object that cilium/ebpf has read, such as bpf2go embeds.
func LoadCollectionSpec(t testing.TB, spec *ebpf.CollectionSpec, options *linux.Options) *Object {
	t.Helper()
	o := new(Object)
	if spec != nil && spec.ByteOrder == binary.BigEndian {
		o.order = isa.BigEndian
	}
	if spec != nil {
		o.types = spec.Types
	}
	var err error
	o.Collection, err = linux.LoadCollectionSpec(spec, o.complete(t, options, "."))
	return o.loaded(t, err)
}

// complete returns a copy of the options with the defaults for tests.
func (o *Object) complete(t testing.TB, given *linux.Options, sourceDir string) *linux.Options {
	t.Helper()
	options := *cmp.Or(given, &linux.Options{})
	options.Engine, options.Budget = bpfvm.Interpreter, cmp.Or(options.Budget, defaultBudget)
	if options.Coverage == nil {
		options.Coverage = packageCoverage.join(t, sourceDir)
	}
	if o.SetClock(defaultUptime); options.Clock == nil {
		options.Clock = func() time.Duration { return time.Duration(o.now.Load()) }
	}
	if options.Random == nil {
		random := rand.New(rand.NewPCG(1, 1))
		options.Random = func() uint32 {
			o.state.Lock()
			defer o.state.Unlock()
			return random.Uint32()
		}
	}
	printk := options.Printk
	options.Printk = func(message string) {
		o.state.Lock()
		o.printed = append(o.printed, message)
		o.state.Unlock()
		if printk != nil {
			printk(message)
		}
	}
	return &options
}

func (o *Object) loaded(t testing.TB, err error) *Object {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = o.Close() }) // it cannot fail
	return o
}

// SetClock sets the time since boot that programs see, unless [linux.Options.Clock] was given.
func (o *Object) SetClock(now time.Duration) { o.now.Store(int64(now)) }

// Advance moves the clock on, and runs the timers and the work that come due. The result has what
// they all did. A fault fails the test at once.
func (o *Object) Advance(t testing.TB, by time.Duration) *Result {
	t.Helper()
	o.turn.Lock()
	defer o.turn.Unlock()
	o.now.Add(int64(by))
	r := &Result{Events: map[string][]linux.Event{}, t: t, object: o, name: "timers"}
	results, err := o.RunTimers(t.Context(), r.record)
	if o.collect(r); err != nil {
		t.Fatalf("a timer faulted: %+v%s", err, r.history())
	}
	for _, result := range results {
		r.Effects = append(r.Effects, result.Effects...)
	}
	return r
}

// Put is [linux.Map.Put] on the map with a name. It fails the test if it cannot be done.
func (o *Object) Put(t testing.TB, name string, key, value any) {
	t.Helper()
	m, err := o.Map(name)
	if err == nil {
		err = m.Put(key, value)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// SetGlobal is [bpfvm.Global.Set] on the global with a name. It fails the test if it cannot be done.
func (o *Object) SetGlobal(t testing.TB, name string, value any) {
	t.Helper()
	global, err := o.Global(name)
	if _, isInt := value.(int); isInt && err == nil {
		value, err = marshal.Bytes(value, global.Size(), o.order)
	}
	if err == nil {
		err = global.Set(value)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// Return makes a mock that returns first, then each of rest in turn, and then
// goes on returning the last. An error number is negative, as in Return(-2).
func Return(first int64, rest ...int64) linux.HelperFunc {
	results, calls := append([]int64{first}, rest...), new(atomic.Int64)
	return func(*bpfvm.Call) (uint64, error) {
		return uint64(results[min(calls.Add(1), int64(len(results)))-1]), nil
	}
}
