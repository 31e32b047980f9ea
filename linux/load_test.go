package linux_test

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	ebpfasm "github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/linux/kernel"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// eachLoader runs a test on each engine, and on what cilium/ebpf reads.
func eachLoader(t *testing.T, object string, test func(t *testing.T, load func(linux.Options) *linux.Collection)) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		test(t, func(options linux.Options) *linux.Collection {
			options.Engine = engine
			return loadFile(t, objectPath(object), &options)
		})
	})
	t.Run("CollectionSpec", func(t *testing.T) {
		spec := must(ebpf.LoadCollectionSpec(objectPath(object)))(t)
		test(t, func(options linux.Options) *linux.Collection {
			return must(linux.LoadCollectionSpec(spec, &options))(t)
		})
	})
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

func global[T any](t testing.TB, c *linux.Collection, name string) (value T) {
	t.Helper()
	check(t, must(c.Global(name))(t).Get(&value))
	return value
}

func constant(n uint64) linux.HelperFunc { return func(*bpfvm.Call) (uint64, error) { return n, nil } }

// These mirror testdata/src/firewall.c.
type (
	network struct {
		PrefixLength uint32
		Address      [4]byte
	}
	counters struct{ Packets, Bytes uint64 }
)

func TestEveryBuildOfTheFirewall(t *testing.T) {
	for object, order := range map[string]binary.ByteOrder{"firewall": le, "firewall-eb": binary.BigEndian, "firewall-O0": le} {
		t.Run(object, func(t *testing.T) {
			eachLoader(t, object, func(t *testing.T, load func(linux.Options) *linux.Collection) {
				c := load(linux.Options{Globals: map[string]any{"min_ttl": uint8(5)}, Clock: func() time.Duration { return 99 }})
				check(t, c.Maps["rules"].Put(network{30, [4]byte{10, 0, 0, 4}}, uint32(1)))
				shortLived := slices.Clone(tcp4)
				shortLived[22] = 4
				var verdicts []uint64
				for _, packet := range [][]byte{tcp4, tcp4, frame(60, ipv4(udp, 7, 1)), shortLived, arp, nil} {
					verdicts = append(verdicts, must(c.Programs["filter"].Run(packet, nil))(t).Value)
				}
				equal(t, "verdicts", verdicts, []uint64{2, 2, 1, 1, 2, 2})
				equal(t, "dropped", global[uint64](t, c, "dropped"), 2)
				var flow counters
				if it := c.Maps["flows"].Iterate(); !it.Next(nil, &flow) || flow != (counters{2, 148}) || it.Next(nil, &flow) {
					t.Errorf("got the flow %v (%v)", flow, it.Err())
				}
				drop := slices.Collect(c.Maps["drops"].Events())[0].Data
				equal(t, "event", []uint64{order.Uint64(drop), uint64(drop[11]), uint64(order.Uint32(drop[12:]))}, []uint64{99, 7, 60})
			})
		})
	}
}

// A big-endian program must do to a packet what its little-endian twin does, which is checked against Linux.
func TestByteOrdersAgreeOnPackets(t *testing.T) {
	outcome := func(object string, steps []step) (results []int64, packet []byte) {
		c, s := loadFile(t, objectPath(object), &linux.Options{Programs: []string{"on_tc"}}), script{Steps: [4]step(steps)}
		check(t, c.Maps["scripts"].Put(uint32(0), &s))
		packet = must(c.Programs["on_tc"].Run(tagged, nil))(t).Data
		check(t, c.Maps["scripts"].Lookup(uint32(0), &s))
		for _, seen := range s.Seen {
			results = append(results, seen.Result, int64(seen.Fields[0]), int64(seen.Fields[4]))
		}
		return results, packet
	}
	steps := []step{call("skb_vlan_pop"), call("skb_change_proto", 0x86dd), call("skb_vlan_push", 0x88a8, 3), call("skb_vlan_push", 0x8100, 4)}
	for _, steps := range [][]step{steps, {call("l4_csum_replace", 28, 0x0101, 0x7777, 2), call("l3_csum_replace", 30, 0, 0x05050505, 4), steps[0], steps[2]}} {
		results, packet := outcome("packets-eb", steps)
		wantResults, wantPacket := outcome("packets", steps)
		equal(t, "results", results, wantResults)
		equal(t, "packet", packet, wantPacket)
	}
}

func TestExterns(t *testing.T) {
	type found struct{ Version, HZ, IPv6, SMP, Letter, Address, CPUs, Result uint64 }
	const version = 6<<16 | 18<<8
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		c := loadFile(t, objectPath("externs"), &linux.Options{Engine: engine})
		must(c.Programs["report"].Run(tcp4, nil))(t)
		equal(t, "with nothing", global[found](t, c, "found"), found{Version: version, HZ: 250, IPv6: 1, SMP: 1})
		for program, name := range map[string]string{"call_needed": "needed", "call_optional": "optional", "call_lacking": "bpf_sys_close"} {
			_, err := c.Programs[program].Run(tcp4, nil)
			if wantError(t, err, name+": this function is not built in: supply it"); !errors.Is(err, linux.ErrMissingHelper) {
				t.Errorf("%v is not ErrMissingHelper", err)
			}
		}

		double := func(call *bpfvm.Call) (uint64, error) { return 2 * call.Arg(0), nil }
		c = loadFile(t, objectPath("externs"), &linux.Options{
			Engine: engine, Globals: map[string]any{"argument": int32(21)},
			Kconfig: map[string]any{"CONFIG_HZ": uint64(1000), "CONFIG_IPV6": "m", "CONFIG_SMP": "y", "CONFIG_LOCALVERSION": "-generic-long"},
			Symbols: map[string]any{"jiffies": uint64(0xffffffff82000000), "nr_cpu_ids": []byte{8, 0, 0, 0}},
			Helpers: map[string]linux.HelperFunc{"needed": double, "optional": double, "bpf_sys_close": constant(7)},
		})
		must(c.Programs["report"].Run(tcp4, nil))(t)
		equal(t, "with everything", global[found](t, c, "found"), found{version, 1000, 2, 1, 'g', 0xffffffff82000000, 8, 42})
		equal(t, "needed", must(c.Programs["call_needed"].Run(tcp4, nil))(t).Value, 42)
		equal(t, "lacking", must(c.Programs["call_lacking"].Run(tcp4, nil))(t).Value, 7)
	})
}

func TestMistakesInOptions(t *testing.T) {
	other := must(linux.NewMap(&ebpf.MapSpec{Name: "other", Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 1}, nil))(t)
	for _, test := range []struct {
		object  string
		options linux.Options
		want    string
	}{
		{"externs", linux.Options{Kconfig: map[string]any{"CONFIG_HZ": int64(1) << 40}}, "fits in 4 bytes"},
		{"externs", linux.Options{Kconfig: map[string]any{"CONFIG_SMP": "m"}}, `cannot be "m"`},
		{"externs", linux.Options{Kconfig: map[string]any{"CONFIG_LOCALVERSION": 1}}, "it is a string, not a int"},
		{"externs", linux.Options{Kconfig: map[string]any{"CONFIG_SMP": []byte{1}}}, "does not suit it"},
		{"externs", linux.Options{Symbols: map[string]any{"jiffies": 1}}, "as a uint64"},
		{"firewall", linux.Options{Globals: map[string]any{"min_tll": uint8(1)}}, `did you mean "min_ttl"`},
		{"firewall", linux.Options{Globals: map[string]any{"min_ttl": uint(1)}}, "needs a value of fixed size"},
		{"firewall", linux.Options{Globals: map[string]any{"min_ttl": 256}}, "256 does not fit in 8 bits"},
		{"firewall", linux.Options{Globals: map[string]any{"min_ttl": uint32(1)}}, "it has 1 bytes, but this uint32 has 4"},
		{"firewall", linux.Options{Programs: []string{"nope"}}, "choose from count, filter"},
		{"firewall", linux.Options{Programs: []string{"xdp"}}, "several programs"},
		{"firewall", linux.Options{MaxEntries: map[string]uint32{"flow": 1}}, `did you mean "flows"`},
		{"firewall", linux.Options{MaxEntries: map[string]uint32{"drops": 1<<31 + 1}}, "power of two"},
		{"firewall", linux.Options{MapReplacements: map[string]*linux.Map{"flows": other}}, "needs type hash with keys of 16 bytes"},
		{"firewall", linux.Options{MapReplacements: map[string]*linux.Map{"nope": other}}, `no map named "nope"`},
		{"firewall", linux.Options{Helpers: map[string]linux.HelperFunc{"ktime_get_ns": constant(0)}}, `did you mean "bpf_ktime_get_ns"`},
		{"firewall", linux.Options{CPUs: -1}, "1 to 8192 CPUs"},
	} {
		_, err := linux.Load(must(bpfvm.ReadFile(objectPath(test.object)))(t), &test.options)
		wantError(t, err, test.want)
	}
	_, err := linux.Load(nil, nil)
	wantError(t, err, "nothing to load")
	_, err = linux.LoadCollectionSpec(nil, nil)
	wantError(t, err, "nothing to load")
}

func TestLegacyObject(t *testing.T) {
	c := loadFile(t, objectPath("legacy"), &linux.Options{Programs: []string{"from-wire", "needs_size"}})
	first := must(c.Program("from-wire"))(t)
	equal(t, "type", first.Type(), ebpf.SchedCLS)
	equal(t, "r0 of the tail call", must(first.Run(tcp4, nil))(t).Value, 75)
	check(t, c.Maps["outer"].Put(uint32(1), must(c.Maps["outer"].NewInner())(t)))
	wantError(t, c.Maps["outer"].Put(uint32(1), c.Maps["jumps"]), "it needs type array")

	_, err := c.Programs["needs_size"].Run(tcp4, nil)
	wantError(t, err, "map unsized: its max_entries is 0")
	wantError(t, c.Maps["unsized"].Put(uint32(0), uint32(0)), "its max_entries is 0")
	c = loadFile(t, objectPath("legacy"), &linux.Options{MaxEntries: map[string]uint32{"unsized": 1}})
	equal(t, "r0 once sized", must(c.Programs["needs_size"].Run(tcp4, nil))(t).Value, 1)
}

func TestChangesToACollectionSpec(t *testing.T) {
	spec := must(ebpf.LoadCollectionSpec(objectPath("firewall")))(t)
	check(t, spec.Variables["min_ttl"].Set(uint8(100)))
	spec.Maps["flows"].MaxEntries = 3
	spec.Maps["rules"].Contents = []ebpf.MapKV{{Key: network{}, Value: uint32(1)}}
	spec.Programs["by_hand"] = &ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: ebpfasm.Instructions{
		ebpfasm.StoreImm(ebpfasm.RFP, -8, 0, ebpfasm.Word),
		ebpfasm.LoadMapPtr(ebpfasm.R1, 0).WithReference("rules"),
		ebpfasm.Mov.Reg(ebpfasm.R2, ebpfasm.RFP),
		ebpfasm.Add.Imm(ebpfasm.R2, -8),
		ebpfasm.FnMapLookupElem.Call(),
		ebpfasm.JEq.Imm(ebpfasm.R0, 0, "out"),
		ebpfasm.LoadMem(ebpfasm.R0, ebpfasm.R0, 0, ebpfasm.Word),
		ebpfasm.Return().WithSymbol("out"),
	}}
	c := must(linux.LoadCollectionSpec(spec, nil))(t)
	equal(t, "min_ttl", global[uint8](t, c, "min_ttl"), 100)
	equal(t, "max entries", c.Maps["flows"].Spec().MaxEntries, 3)
	equal(t, "r0", must(c.Programs["by_hand"].Run(tcp4, nil))(t).Value, 1)
}

func TestCallsThroughEachLoader(t *testing.T) {
	eachLoader(t, "calls", func(t *testing.T, load func(linux.Options) *linux.Collection) {
		c := load(linux.Options{})
		for program, want := range map[string][2]int64{"again": {10, 0}, "loop": {10, 45 + 56}, "iterate": {0, 10 + 11}} {
			x := io{A: 10, B: map[string]int64{"loop": 12, "iterate": 12}[program]}
			check(t, c.Maps["ios"].Put(uint32(0), &x))
			must(c.Programs[program].Run(tcp4, nil))(t)
			check(t, c.Maps["ios"].Lookup(uint32(0), &x))
			equal(t, program, [2]int64(x.Results[:]), want)
		}
	})
}

// kernelTypes returns a kernel whose task_struct differs from that of tracing.c.
func kernelTypes(t *testing.T) *btf.Spec {
	integer := &btf.Int{Name: "int", Size: 4, Encoding: btf.Signed}
	task := &btf.Struct{Name: "task_struct", Size: 128}
	task.Members = []btf.Member{
		{Name: "real_parent", Type: &btf.Pointer{Target: task}, Offset: 8 * 64},
		{Name: "tgid", Type: integer, Offset: 8 * 100},
	}
	raw := must(must(btf.NewBuilder([]btf.Type{task}, nil))(t).Marshal(nil, &btf.MarshalOptions{Order: le}))(t)
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		t.Skip("package btf reads bare BTF only in the host's byte order")
	}
	return must(btf.LoadSpecFromReader(strings.NewReader(string(raw))))(t)
}

func TestKprobe(t *testing.T) {
	type event struct {
		PID, Parent uint32
		Comm        [16]byte
		Path        [24]byte
		Stack       int32
	}
	const self, parent, path = 0xffff888000001000, 0xffff888000002000, 0x7ffc00000000
	for name, layout := range map[string]struct{ parent, tgid int }{"own types": {8, 0}, "kernel's types": {64, 100}} {
		t.Run(name, func(t *testing.T) {
			eachLoader(t, "tracing", func(t *testing.T, load func(linux.Options) *linux.Collection) {
				var printed []string
				options := linux.Options{CPUs: 4, Printk: func(message string) { printed = append(printed, message) }}
				if layout.tgid != 0 {
					options.KernelTypes = kernelTypes(t)
				}
				c, memory := load(options), map[uint64][]byte{self: make([]byte, 128), parent: make([]byte, 128), path: []byte("/etc/passwd")}
				le.PutUint64(memory[self][layout.parent:], parent)
				le.PutUint32(memory[parent][layout.tgid:], 77)
				run := &linux.RunOptions{
					Context: [15]uint64{13: path}, Memory: memory, CPU: 3,
					Task: linux.Task{PID: 5, Comm: "cat", Address: self, Stack: []uint64{0xa, 0xb}},
				}
				equal(t, "r0", must(c.Programs["open"].Run(nil, run))(t).Value, 12)
				equal(t, "printed", printed, []string{"cat opens /etc/passwd", "1 2 3 12"})

				events, got, frames := slices.Collect(c.Maps["events"].Events()), event{}, [4]uint64{}
				must(binary.Decode(events[0].Data, le, &got))(t)
				equal(t, "event", []any{events[0].CPU, got.PID, got.Parent, string(got.Path[:12])}, []any{3, uint32(5), uint32(77), "/etc/passwd\x00"})
				check(t, c.Maps["stacks"].Lookup(got.Stack, &frames))
				equal(t, "stack", frames, [4]uint64{0xa, 0xb})
				equal(t, "r0 without memory", int32(must(c.Programs["open"].Run(nil, nil))(t).Value), -14)

				if _, err := c.Programs["unguarded"].Run(nil, nil); layout.tgid != 0 {
					wantError(t, err, "the kernel's types have no ")
					wantError(t, err, "task_struct")
				}
			})
		})
	}
}

func TestContexts(t *testing.T) {
	eachLoader(t, "tracing", func(t *testing.T, load func(linux.Options) *linux.Collection) {
		c := load(linux.Options{})
		const file = bpfvm.InputAddress + 64
		options := &linux.RunOptions{Memory: map[uint64][]byte{file: {3, 0, 0, 0}}, Task: linux.Task{Address: 1}}
		run := func(program string, context any) *linux.Result {
			return must(c.Programs[program].Run(encode(t, context), options))(t)
		}
		equal(t, "fentry", run("read", []uint64{file, 0, 100}).Value, 103)
		equal(t, "LSM", run("deny", []uint64{file}).Value, 0xffffffff)
		equal(t, "sockops", run("timeout", uint32(1)).Context[:8], []byte{1, 0, 0, 0, 10, 0, 0, 0})
		equal(t, "device", run("device", []uint32{0, 1, 3}).Value, 1)
		connected := run("connect", []byte{4: 10, 0, 0, 1, 24: 0, 80})
		equal(t, "connect", []any{connected.Value, connected.Context[24:26]}, []any{uint64(0), []byte{0x1f, 0x90}})
		var visits []uint64
		for _, signal := range []uint64{0, 0, 9, 0} {
			visits = append(visits, run("kill", [4]uint64{3: signal}).Value)
		}
		equal(t, "task storage", visits, []uint64{1, 2, 0, 1})

		_, err := c.Programs["read"].Run(encode(t, []uint64{file}), options)
		wantError(t, err, "context+16")
		_, err = c.Programs["read"].Run(nil, &linux.RunOptions{Memory: map[uint64][]byte{8: {1, 2}, 9: {3}}})
		wantError(t, err, "overlap")
		_, err = c.Programs["read"].Run(nil, &linux.RunOptions{CPU: 1})
		wantError(t, err, "there is no CPU 1")
	})
}

func TestRedirectsAreRecorded(t *testing.T) {
	c := loadFile(t, objectPath("externs"), nil)
	equal(t, "mirror", must(c.Programs["mirror"].Run(tcp4, nil))(t).Redirects, []linux.Redirect{
		{Helper: "bpf_clone_redirect", Interface: 2, Clone: tcp4}, {Helper: "bpf_redirect", Interface: 3, Flags: 1},
	})

	c = loadFile(t, objectPath("packets"), nil)
	check(t, c.Maps["devices"].Put(uint32(1), uint32(7)))
	check(t, c.Maps["sockets"].Put(uint32(2), uint32(40)))
	runner := must(c.Programs["on_xdp"].NewRunner(nil))(t)
	for _, test := range []struct {
		steps [4]step
		want  []linux.Redirect
	}{
		{[4]step{call("redirect_map", 1, 0, 0)}, []linux.Redirect{{Helper: "bpf_redirect_map", Interface: 7, Map: "devices", Key: 1}}},
		{[4]step{call("redirect", 5), call("redirect_map", 2, 0, 3)}, []linux.Redirect{{Helper: "bpf_redirect_map", Map: "sockets", Key: 2}}},
		{[4]step{call("redirect", 5), call("redirect_map", 3, 0, 3)}, []linux.Redirect{}},
		{[4]step{call("xdp_get_buff_len"), call("redirect", 5)}, []linux.Redirect{}}, // and the verdict is to pass
	} {
		check(t, c.Maps["scripts"].Put(uint32(0), &script{Steps: test.steps}))
		equal(t, "redirects", must(runner.Run(tcp4))(t).Redirects, test.want)
	}
}

func TestRoutes(t *testing.T) {
	routes := []linux.Route{
		{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Interface: 2},
		{Prefix: netip.MustParsePrefix("10.1.0.0/16"), Gateway: netip.MustParseAddr("10.0.0.254"), Interface: 3, MTU: 1400, DestinationMAC: [6]byte{5: 9}},
	}
	options := &linux.Options{}
	c := loadFile(t, objectPath("externs"), options)
	check(t, must(c.Global("route"))(t).Set([64]byte{2, 8: 1}))
	_, err := c.Programs["forward"].Run(tcp4, nil)
	wantError(t, err, "no routing table")
	routes = append(routes,
		linux.Route{Prefix: netip.MustParsePrefix("11.0.0.0/8"), Type: "prohibit"},
		linux.Route{Prefix: netip.MustParsePrefix("11.0.0.0/8"), Table: 7, Interface: 4},
		linux.Route{Prefix: netip.MustParsePrefix("10.0.0.0/8"), Metric: 1, Interface: 5})
	options.Routes = routes
	c = loadFile(t, objectPath("externs"), options)
	for _, test := range []struct {
		query, answer [64]byte
		result        int32
	}{
		{[64]byte{2, 8: 1, 32: 10, 1, 2, 3}, [64]byte{2, 6: 0x78, 5, 3, 32: 10, 0, 0, 254, 63: 9}, 0},
		{[64]byte{2, 8: 1, 32: 10, 2, 2, 3}, [64]byte{2, 8: 2, 32: 10, 2, 2, 3}, 7},
		{[64]byte{2, 7: 6, 1, 32: 10, 1}, [64]byte{2, 6: 0x78, 5, 1, 32: 10, 1}, 8},
		{[64]byte{2, 8: 1, 32: 11}, [64]byte{2, 8: 1, 32: 11}, 3},
		{[64]byte{10, 8: 1, 32: 10}, [64]byte{10, 8: 1, 32: 10}, 4},
		{[64]byte{2, 32: 10}, [64]byte{2, 32: 10}, -19},
		{[64]byte{1}, [64]byte{1}, -97},
	} {
		check(t, must(c.Global("route"))(t).Set(test.query))
		equal(t, "result", int32(must(c.Programs["forward"].Run(tcp4, nil))(t).Value), test.result)
		equal(t, "answer", global[[64]byte](t, c, "route"), test.answer)
	}
}

func TestWrappingAHelper(t *testing.T) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		var calls []string
		wrap := func(name string) linux.HelperFunc {
			return func(call *bpfvm.Call) (uint64, error) {
				if m, err := linux.MapArg(call, 0); err == nil {
					equal(t, "the map", m.Name(), "scripts")
				}
				calls = append(calls, kernel.Describe(name, call))
				return linux.Builtin(name)(call)
			}
		}
		c := loadFile(t, objectPath("packets"), &linux.Options{Engine: engine, Helpers: map[string]linux.HelperFunc{
			"bpf_map_lookup_elem": wrap("bpf_map_lookup_elem"), "bpf_xdp_adjust_head": wrap("bpf_xdp_adjust_head"),
		}})
		check(t, c.Maps["scripts"].Put(uint32(0), &script{Steps: [4]step{call("xdp_adjust_head", -3)}}))
		equal(t, "packet", must(c.Programs["on_xdp"].Run(tcp4, nil))(t).Data, slices.Concat(make([]byte, 3), tcp4))
		equal(t, "calls", calls, []string{"bpf_map_lookup_elem(map=scripts, key=[00000000])", "bpf_xdp_adjust_head(ctx, delta=-3)"})
	})
}
