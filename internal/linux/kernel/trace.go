package kernel

import (
	"fmt"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A trace looks for these two methods on a run's host.

// DescribeCall is Describe with names for pointers, or "" for a helper whose arguments we do not know.
func (*Run) DescribeCall(helper string, call *sandbox.Guest, pointer func(uint64) string) string {
	if _, known := Helpers()[helper]; !known {
		return ""
	}
	return describe(helper, (*bpfvm.Call)(call), pointer)
}

// DescribeResult names an error number, and returns "" for any other result.
func (*Run) DescribeResult(helper string, r0 uint64) string {
	// These return an order, or a verdict of the next program's.
	if helper == "bpf_strncmp" || helper == "memcmp" || helper == "bpf_tail_call" && r0 == abi.EPERM.R0() {
		return ""
	}
	if e := abi.Errno(-r0); e.R0() == r0 && e.Name() != "" {
		return fmt.Sprintf("%d (%s)", int64(r0), e.Name())
	}
	return ""
}
