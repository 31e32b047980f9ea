package linux_test

import (
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/memory"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/linux"
)

// These fault on any memory of the stack.
var offTheStack = []string{
	"bpf_spin_lock", "bpf_spin_unlock", "bpf_res_spin_lock", "bpf_res_spin_unlock", "bpf_res_spin_lock_irqsave", "bpf_res_spin_unlock_irqrestore",
	"bpf_ringbuf_submit", "bpf_ringbuf_discard", "bpf_obj_drop_impl", "bpf_percpu_obj_drop_impl", "bpf_list_push_back_impl", "bpf_list_push_front_impl", "bpf_rbtree_add_impl",
}

// These need BTF, which assembly lacks.
var needTypes = []string{"bpf_obj_new_impl", "bpf_percpu_obj_new_impl", "bpf_sock_from_file"}

// The compiler keeps stack slots in registers across a call that its row says cannot touch them.
// So a row that leaves out some memory makes the engines differ.
func TestRowsDeclareTheMemoryThatHelpersTouch(t *testing.T) {
	for _, name := range slices.Sorted(maps.Keys(kernel.Builtins())) {
		h, finished := kernel.Helpers()[name], false
		calls := []stackCall{{size: 8, fill: '7'}, {size: 8, number: 1, fill: '7'}, {size: 44}, {size: 64, fill: 2}}
		for i, p := range h.Params {
			if p.Kind == proof.ArgAnything || p.Kind == proof.ArgContext || p.Struct == kernel.AnySocket {
				calls = append(calls, stackCall{size: 8, fill: '7', pointer: i + 1}, stackCall{size: 8, number: 1, fill: '7', pointer: i + 1})
			}
		}
		for _, call := range calls {
			reference, ok := call.run(t, h, bpfvm.Interpreter)
			if compiled, _ := call.run(t, h, bpfvm.Auto); compiled != reference {
				t.Errorf("the row of %s omits memory that its function touches: with %+v, the engines give %s and %s", name, call, reference, compiled)
			}
			finished = finished || ok
		}
		if finished == (slices.Contains(offTheStack, name) || slices.Contains(needTypes, name)) {
			t.Errorf("some call of %s finishes: %v", name, finished)
		}
	}
}

// A stackCall gives a helper 64 bytes of the stack for each pointer, and the same value for each size and each number.
type stackCall struct {
	size, number int
	fill         byte // what each 8 bytes of the stack start with
	pointer      int  // a register that is a pointer to the stack although it is declared a number, the context or a socket
}

// run returns a digest of r0, the stack and the packet, or else the fault.
func (s stackCall) run(t *testing.T, h *kernel.Helper, engine bpfvm.Engine) (outcome string, finished bool) {
	before, after, kind := "r6 = r1\n", "", ebpf.SchedCLS
	for offset := 8; offset <= 5*64; offset += 8 {
		before += fmt.Sprintf("*(u64 *)(r10 - %d) = %d\n", offset, s.fill)
		after += fmt.Sprintf("r1 = *(u64 *)(r10 - %d); r0 *= 31; r0 += r1\n", offset)
	}
	if h.Only.Has(ebpf.XDP) {
		kind = ebpf.XDP
	}
	options := &linux.RunOptions{Task: linux.Task{Comm: "task", Stack: []uint64{7}}, Sysctl: &linux.Sysctl{Name: "a", Value: "b", Written: "c"}}
	input := tcp4
	if h.Only.Has(ebpf.SkMsg) && !h.Only.Has(kind) {
		kind, input, options.Data = ebpf.SkMsg, nil, tcp4
	}
	var definitions []ebpf.MapSpec
	for i, p := range h.Params {
		value := fmt.Sprintf("r10; r%d += -%d", i+1, 64*(i+1))
		isSocket := p.Kind == proof.ArgContext || p.Struct == kernel.AnySocket
		if s.pointer == i+1 && isSocket { // with room for a struct bpf_sock
			value = fmt.Sprintf("r10; r%d += -320", i+1)
		}
		switch {
		case isSocket && s.pointer != i+1:
			value = "r6"
		case p.Kind == proof.ArgMap:
			value, definitions = "m0 ll", append(definitions, anyMap(p.Maps[0]))
		case p.Kind == proof.ArgCallback, p.Kind == proof.ArgHandler:
			value = "callback ll"
		case p.Kind == proof.ArgSize:
			value = fmt.Sprint(s.size)
		case p.Kind <= proof.ArgConstant && !p.Followed && s.pointer != i+1:
			value = fmt.Sprint(s.number)
		}
		before += fmt.Sprintf("r%d = %s\n", i+1, value)
	}
	for r := len(h.Params) + 1; r <= 5; r++ { // Compiled code does not pass these.
		before += fmt.Sprintf("r%d = -1\n", r)
	}
	c, p := assemble(t, linux.Options{
		Engine: engine, Type: kind, Clock: func() time.Duration { return 1 }, Random: func() uint32 { return 1 },
		Routes: []linux.Route{{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Interface: 7}},
	}, before+"call "+h.Name+"\n"+after+"r1 = r0; r1 >>= 32; r0 ^= r1; exit\ncallback: r0 = 0; exit", definitions...)
	if m := c.Maps["m0"]; m != nil && m.Type() == ebpf.Queue {
		check(t, m.Put(nil, make([]byte, m.Spec().ValueSize)))
	}
	result, err := p.Run(input, options)
	if err != nil {
		return err.Error(), false
	}
	return fmt.Sprintf("%#x/%#x", result.Value, crc32.ChecksumIEEE(result.Data)), true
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

// TestAnyArguments calls each helper with whatever a program could pass. It may fault, but never panic.
func TestAnyArguments(t *testing.T) {
	var definitions []ebpf.MapSpec
	for kind := ebpf.Hash; kind <= ebpf.Arena; kind++ {
		definitions = append(definitions, anyMap(kind))
	}
	numbers := of(0, 0, 0, 0, 1, 1, 2, 4, 8, 8, 14, 16, 20, 44, 64, -1, -4, -14, -20, 0x81, 0xdd86, math.MaxInt32, math.MinInt32, math.MaxUint32, math.MinInt64)
	var handles []string
	for i := range definitions {
		handles = append(handles, fmt.Sprintf("r1 = m%d ll; *(u64 *)(r10 - %d) = r1", i, 512-8*i))
	}
	for i, name := range slices.Sorted(maps.Keys(kernel.Builtins())) {
		random, params := rand.New(rand.NewPCG(2, uint64(i))), kernel.Helpers()[name].Params
		// choose writes five arguments at r1. The maps lie before them, and a buffer after.
		choose := func(call *bpfvm.Call) (uint64, error) {
			stack := must(call.Writable(call.Arg(0)-272, 512))(t)
			stack[312+random.IntN(24)] = "\x00\x00\x00\x01\x02\x0a%%dspI4l0 "[random.IntN(16)]
			for n, param := range params {
				arg := uint64(numbers[random.IntN(len(numbers))])
				if random.IntN(12) == 0 {
					param = params[random.IntN(len(params))]
				}
				switch kind := param.Kind; {
				case kind == proof.ArgMap:
					arg = le.Uint64(stack[8*random.IntN(len(definitions)):])
				case kind == proof.ArgCallback:
					arg = call.Arg(1)
				case kind > proof.ArgMap && kind != proof.ArgSize, param.Followed:
					arg = []uint64{call.Arg(0) + 40, call.Arg(0) + 48, call.Arg(0) + 41, bpfvm.InputAddress, bpfvm.ContextAddress, memory.Sockets}[random.IntN(6)]
				}
				le.PutUint64(stack[272+8*n:], arg)
			}
			return 0, nil
		}
		code := strings.Join(handles, "\n") + `
			again: r1 = r10; r1 += -240; r2 = callback ll; call choose
			r1 = *(u64 *)(r10 - 240); r2 = *(u64 *)(r10 - 232); r3 = *(u64 *)(r10 - 224); r4 = *(u64 *)(r10 - 216); r5 = *(u64 *)(r10 - 208)
			call ` + name + `
			r6 += 1; if r6 < 20 goto again; exit
			callback: exit`
		for _, kind := range []ebpf.ProgramType{ebpf.XDP, ebpf.SchedCLS, ebpf.CGroupSKB, ebpf.Kprobe, ebpf.UnspecifiedProgram, ebpf.SockOps, ebpf.SkSKB, ebpf.SkMsg, ebpf.SkReuseport, ebpf.SkLookup} {
			if testing.Short() && kind != ebpf.SchedCLS || abi.Program(kind).Has(abi.TakesData) && !kernel.Helpers()[name].Only.Has(kind) {
				continue
			}
			_, p := assemble(t, linux.Options{
				Engine: bpfvm.Interpreter, Type: kind, Budget: 1e5, Routes: []linux.Route{}, Helpers: map[string]linux.HelperFunc{"choose": choose},
			}, code, definitions...)
			options := &linux.RunOptions{Task: linux.Task{Stack: []uint64{1, 2}}, Sysctl: &linux.Sysctl{Written: "1"}, Branches: [][2]uint64{{}}}
			if abi.Program(kind).Has(abi.TakesData) {
				options.Data = tcp4[:[]int{0, 20, 40, 74}[random.IntN(4)]]
			}
			runner := must(p.NewRunner(options))(t)
			for range 25 {
				packet := assorted[random.IntN(len(assorted))]
				_, err := runner.Run(slices.Clone(packet[:min(len(packet), random.IntN(200))]))
				if _, panicked := errors.AsType[*sandbox.Panic](err); panicked {
					t.Fatalf("%s in a program of type %v: %+v", name, kind, err)
				}
			}
		}
	}
}
