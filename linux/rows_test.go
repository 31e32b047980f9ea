package linux_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// The compiler keeps stack slots in registers across a call that its row says cannot touch them.
// So a row that leaves out some memory makes the engines differ.
func TestRowsDeclareTheMemoryThatHelpersTouch(t *testing.T) {
	const slots, each = 40, 8
	var fill, sum string
	for i := range slots {
		fill += fmt.Sprintf("*(u64 *)(r10 - %d) = %d\n", 8*(i+1), '1'+i%9)
		sum += fmt.Sprintf("r1 = *(u64 *)(r10 - %d); r0 *= 31; r0 += r1\n", 8*(i+1))
	}
	finished := 0
	for _, name := range slices.Sorted(maps.Keys(kernel.Builtins())) {
		h, code, kind := kernel.Helpers()[name], "r6 = r1\n"+fill, ebpf.SchedCLS
		if h.Only.Has(ebpf.XDP) {
			kind = ebpf.XDP
		}
		var definitions []ebpf.MapSpec
		for i, p := range h.Params {
			switch p.Kind {
			case proof.ArgContext:
				code += fmt.Sprintf("r%d = r6\n", i+1)
			case proof.ArgMap:
				code, definitions = code+fmt.Sprintf("r%d = m0 ll\n", i+1), append(definitions, anyMap(p.Maps[0]))
			case proof.ArgCallback:
				code += fmt.Sprintf("r%d = callback ll\n", i+1)
			case proof.ArgSize, proof.ArgAnything, proof.ArgConstant, proof.ArgUnused:
				if !p.Followed {
					code += fmt.Sprintf("r%d = %d\n", i+1, map[string]int{"size": 8, "from_size": 8, "to_size": 8, "count": 1, "end": 2}[p.Name])
					break
				}
				fallthrough
			default:
				code += fmt.Sprintf("r%d = r10; r%[1]d += -%d\n", i+1, 8*each*(i+1))
			}
		}
		code += "call " + name + "\n" + sum + "r1 = r0; r1 >>= 32; r0 ^= r1; exit\ncallback: r0 = 0; exit"
		outcomes := map[string]bool{}
		enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
			c, p := assemble(t, linux.Options{
				Engine: engine, Type: kind, Clock: func() time.Duration { return 1 }, Random: func() uint32 { return 1 },
			}, code, definitions...)
			if m := c.Maps["m0"]; m != nil && m.Type() == ebpf.Queue {
				check(t, m.Put(nil, make([]byte, m.Spec().ValueSize)))
			}
			if result, err := p.Run(tcp4, &linux.RunOptions{Task: linux.Task{Comm: "task", Stack: []uint64{7}}}); err != nil {
				outcomes[err.Error()] = true
			} else if outcomes[fmt.Sprintf("%#x %x", result.Value, result.Data)] = true; engine == bpfvm.Interpreter {
				finished++
			}
		})
		if len(outcomes) != 1 {
			t.Errorf("%s: the engines give %q", name, slices.Sorted(maps.Keys(outcomes)))
		}
	}
	if finished < len(kernel.Builtins())*9/10 {
		t.Errorf("only %d of %d calls do not fault", finished, len(kernel.Builtins()))
	}
}

// anyMap returns a small definition of a type of map.
func anyMap(kind ebpf.MapType) (d ebpf.MapSpec) {
	for _, d = range []ebpf.MapSpec{definition(kind, 4, 4, 4, 0), definition(kind, 8, 16, 4, 1), definition(kind, 0, 8, 4, 0), definition(kind, 0, 0, 4096, 0)} {
		if _, err := linux.NewMap(&d, nil); err == nil {
			break
		}
	}
	return d
}
