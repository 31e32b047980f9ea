package kernel

import (
	"fmt"
	"strings"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/proof"
)

// Describe returns a call as C would write it, with what its arguments point to.
// It shows a helper that we lack without them.
func Describe(name string, call *bpfvm.Call) string {
	if h := Helpers()[name]; h.IsBuiltIn() {
		return h.describe(call, func(address uint64) string { return fmt.Sprintf("%#x", address) })
	}
	return name + "(...)"
}

// A trace looks for these two methods on a run's host.

// DescribeCall is Describe with names for pointers, or "" for a helper that we lack.
func (*Run) DescribeCall(helper string, call *sandbox.Guest, pointer func(uint64) string) string {
	if h := Helpers()[helper]; h.IsBuiltIn() {
		return h.describe((*bpfvm.Call)(call), pointer)
	}
	return ""
}

// DescribeResult names an error number, and returns "" for any other result.
func (*Run) DescribeResult(helper string, r0 uint64) string {
	// After a tail call, -1 is a verdict of the next program's.
	if h := Helpers()[helper]; h != nil && (h.Has(compares) || h.Effects&proof.TailCalls != 0 && r0 == abi.EPERM.R0()) {
		return ""
	}
	if e := abi.Errno(-r0); e.R0() == r0 && e.Name() != "" {
		return fmt.Sprintf("%d (%s)", int64(r0), e.Name())
	}
	return ""
}

func (h *Helper) describe(call *bpfvm.Call, pointer func(uint64) string) string {
	const longest = 64
	var m *Map
	args := make([]string, len(h.Params))
	for i, p := range h.Params {
		arg, value := call.Arg(i), fmt.Sprintf("%#x", call.Arg(i))
		switch {
		case p.Kind == proof.ArgContext:
			args[i] = p.Name
			continue
		case p.Kind == proof.ArgMap:
			if m, _ = MapArg(call, i); m != nil {
				value = m.Spec.Name
			}
		case p.shown == asBytes:
			n, known := p.fixedSize(m)
			if !known && p.Kind == proof.ArgMemory {
				n = uint64(uint32(call.Arg(i + 1)))
			}
			if data, err := call.Readable(arg, min(n, longest)); err == nil && n > 0 {
				if value = fmt.Sprintf("[%x]", data); n > longest {
					value += "..."
				}
			}
		case p.shown == asText:
			if text, err := call.CString(arg, longest); err == nil {
				value = fmt.Sprintf("%q", text)
			}
		case p.shown == asAddress:
			value = pointer(arg)
		case p.shown == asInt32:
			value = fmt.Sprint(int32(arg))
		case p.shown == asUint32:
			value = fmt.Sprint(uint32(arg))
		}
		args[i] = p.Name + "=" + value
	}
	return h.Name + "(" + strings.Join(args, ", ") + ")"
}
