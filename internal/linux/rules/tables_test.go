package rules

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm/asm"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/linux/loader"
	"github.com/bpfvm/bpfvm/internal/object"
	"github.com/bpfvm/bpfvm/internal/proof"
	"github.com/bpfvm/bpfvm/isa"
)

var sections = strings.Fields(`socket tc action xdp xdp/devmap cgroup_skb/ingress cgroup_skb/egress lwt_in lwt_out lwt_xmit lwt_seg6local
	sk_skb flow_dissector cgroup/sock_create cgroup/post_bind4 cgroup/post_bind6 cgroup/connect4 cgroup/bind6 cgroup/sendmsg4 cgroup/sendmsg6
	cgroup/recvmsg4 cgroup/getpeername6 sockops sk_msg sk_reuseport sk_lookup cgroup/dev cgroup/sysctl cgroup/getsockopt cgroup/setsockopt
	kprobe/f tracepoint/a/b raw_tracepoint/a perf_event`)

var testMaps = []*ebpf.MapSpec{
	{Type: ebpf.PerCPUHash, KeySize: 4, ValueSize: 8, MaxEntries: 1}, {Type: ebpf.Queue, ValueSize: 8, MaxEntries: 1},
	{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1}, {Type: ebpf.PerfEventArray, KeySize: 4, ValueSize: 4, MaxEntries: 1},
	{Type: ebpf.RingBuf, MaxEntries: 1 << 16}, {Type: ebpf.StackTrace, KeySize: 4, ValueSize: 8, MaxEntries: 1},
	{Type: ebpf.CGroupArray, KeySize: 4, ValueSize: 4, MaxEntries: 1}, {Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 1},
	{Type: ebpf.SockMap, KeySize: 4, ValueSize: 4, MaxEntries: 1}, {Type: ebpf.SockHash, KeySize: 4, ValueSize: 4, MaxEntries: 1},
}

func manifestOf(section, license, code string) *loader.Manifest {
	o := object.FromCode(asm.MustAssemble(strings.ReplaceAll(code, ";", "\n")), isa.LittleEndian)
	o.License = license
	for i := range testMaps {
		o.Refs = append(o.Refs, object.Ref{Kind: object.Map, Name: fmt.Sprint(i)})
	}
	return &loader.Manifest{Object: o, Maps: testMaps, Programs: []loader.Program{{Function: &o.Functions[0], Hook: abi.HookOf(section)}}}
}

// agree checks that code gets Linux's verdict, and reports whether it is accepted.
func agree(t *testing.T, section, license, code string) bool {
	t.Helper()
	m := manifestOf(section, license, code)
	if err := isa.Validate(m.Object.Code); err != nil {
		t.Fatal(code, err)
	}
	ours, theirs := prove(m, kernelTypes())[0].Refusal, loadLinked(m, m.Programs[0])
	if errors.Is(theirs, errNoVerdict) || (ours == nil) != (theirs == nil) {
		t.Errorf("%s, %s, %q: Linux says %v, but we say %+v", section, license, code, theirs, ours)
	}
	return ours == nil
}

const finish = "; r0 = 1; exit"

func TestContextsMatchLinux(t *testing.T) {
	needKernel(t)
	for _, section := range sections {
		for result := -1; result <= 4; result++ {
			agree(t, section, "GPL", fmt.Sprintf("r0 = %d; exit", result))
		}
		agree(t, section, "GPL", "r6 = r1; r0 = *(u8 *)skb[0]"+finish)
		context, _ := abi.HookOf(section).Rules()
		for _, f := range context.Fields {
			for _, size := range []int{1, f.Unit} {
				agree(t, section, "GPL", fmt.Sprintf("r2 = *(u%d *)(r1 + %d)", 8*size, f.Offset)+finish)
				agree(t, section, "GPL", fmt.Sprintf("*(u%d *)(r1 + %d) = r10", 8*size, f.Offset)+finish)
			}
			if f.Points == abi.NoPointer {
				continue
			}
			load := fmt.Sprintf("r2 = *(u%d *)(r1 + %d); ", 8*f.Size, f.Offset)
			agree(t, section, "GPL", load+"r2 = *(u32 *)(r2 + 8)"+finish)
			agree(t, section, "GPL", load+"if r2 == 0 goto +1; r2 = *(u32 *)(r2 + 8)"+finish)
			if f.Points == abi.ToPacket {
				checked := load + fmt.Sprintf("r3 = *(u%d *)(r1 + %d); r2 += 1; if r2 > r3 goto +1; ", 8*f.Size, f.Offset+f.Size)
				agree(t, section, "GPL", checked+"r2 = *(u8 *)(r2 - 1)"+finish)
				agree(t, section, "GPL", checked+"*(u8 *)(r2 - 1) = 0"+finish)
			}
		}
	}
}

// arguments returns code that sets each argument of a contract, or false if that needs more than a line.
func arguments(c *proof.Contract) (lines []string, ok bool) {
	for i, arg := range c.Args {
		r, line := i+1, ""
		switch arg.Kind {
		case proof.ArgUnused:
			continue
		case proof.ArgAnything:
			line = fmt.Sprintf("r%d = 0", r)
		case proof.ArgSize, proof.ArgConstant:
			line = fmt.Sprintf("r%d = 8", r)
		case proof.ArgContext:
			line = fmt.Sprintf("r%d = r6", r)
		case proof.ArgKey, proof.ArgValue, proof.ArgMemory:
			line = fmt.Sprintf("r%d = r10; r%[1]d += -64", r)
		case proof.ArgMap:
			index := slices.IndexFunc(testMaps, func(m *ebpf.MapSpec) bool { return arg.Check(mapType("", m)) == nil })
			if index < 0 {
				return nil, false
			}
			line = fmt.Sprintf("r%d = map_by_idx(%d)", r, index)
		default:
			return nil, false
		}
		lines = append(lines, line)
	}
	return lines, true
}

// Each helper is called as its contract says, from every type. Where it is first
// accepted, each part of the contract is then put to the test.
func TestHelpersMatchLinux(t *testing.T) {
	needKernel(t)
	for _, name := range object.HelperNames() {
		id, _ := object.HelperID(name)
		if slices.Contains(optionalHelpers, strings.TrimPrefix(name, "bpf_")) || kernel.Helpers()[name].Has(kernel.Unverified) {
			continue
		}
		varied := false
		for _, section := range sections {
			c := (&programRules{rules: &rules{Manifest: &loader.Manifest{}}, Hook: abi.HookOf(section)}).contract(kernel.Helpers()[name])
			args, simple := arguments(c)
			if !simple || c.Effects&proof.Acquires != 0 {
				break
			}
			if agree(t, section, "GPL", callWith("", args, id, "")) && !varied {
				varied = true
				vary(t, section, c, args, id)
			}
		}
	}
}

func callWith(before string, args []string, id int32, after string) string {
	return fmt.Sprintf("r6 = r1; %s call 5; %s; call %d; %s r0 = 1; exit", before, strings.Join(args, "; "), id, after)
}

func vary(t *testing.T, section string, c *proof.Contract, args []string, id int32) {
	t.Helper()
	agree(t, section, "MIT", callWith("", args, id, ""))
	agree(t, section, "GPL", callWith("", args, id, "r7 = r0;"))
	const packet = "r7 = *(u32 *)(r1 + %d); r8 = *(u32 *)(r1 + %d); r7 += 64; r0 = 1; if r7 <= r8 goto +1; exit;"
	before := map[string]string{"tc": fmt.Sprintf(packet, 76, 80), "xdp": fmt.Sprintf(packet, 0, 4)}[section]
	if before != "" {
		agree(t, section, "GPL", callWith(before, args, id, "r7 = *(u8 *)(r7 - 1);"))
	}
	for i, arg := range c.Args[:len(args)] {
		with := func(line string) []string { return slices.Concat(args[:i], []string{line}, args[i+1:]) }
		agree(t, section, "GPL", callWith("", with(""), id, ""))
		agree(t, section, "GPL", callWith("", with(fmt.Sprintf("r%d = 0", i+1)), id, ""))
		if arg.Kind == proof.ArgMemory && before != "" {
			agree(t, section, "GPL", callWith(before, with(fmt.Sprintf("r%d = r7; r%[1]d += -64", i+1)), id, ""))
		}
	}
}
