package bpftest_test

import (
	"fmt"
	"testing"

	"github.com/bpfvm/bpfvm/bpftest"
)

// t stands for the *testing.T that a test is given.
var t testing.TB = exampleTest{}

type exampleTest struct{ testing.TB }

func (exampleTest) Helper()                           {}
func (exampleTest) Cleanup(func())                    {}
func (exampleTest) Errorf(format string, args ...any) { fmt.Printf(format+"\n", args...) }

func Example() {
	firewall := bpftest.Load(t, "../examples/firewall/bpf/firewall.o", nil)
	firewall.Put(t, "blocked", [4]byte{10, 0, 0, 1}, uint64(0))

	result := firewall.Run(t, "filter", bpftest.UDP("10.0.0.1:4000", "10.0.0.2:53", nil), nil)
	result.WantVerdict("XDP_DROP")
	result.WantEntry("blocked", [4]byte{10, 0, 0, 1}, uint64(1))
	for _, call := range result.Calls {
		fmt.Printf("%s:%d calls %s\n", call.File, call.Line, call.Helper)
	}
	// Output: bpf/firewall.c:64 calls bpf_map_lookup_elem
}
