package linux_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/bpfvm/bpfvm"
	"github.com/bpfvm/bpfvm/internal/testing/enginetest"
	"github.com/bpfvm/bpfvm/linux"
)

// A bench is an object that uses io.h, on one engine.
type bench struct {
	*linux.Collection
	*testing.T
}

// An answer is what a program left there, and its result.
type answer struct {
	*linux.Result
	R0        int32
	Results   []int64
	Text, Out string
}

func onEachEngine(t *testing.T, object string, options linux.Options, test func(bench)) {
	enginetest.Each(t, func(t *testing.T, engine bpfvm.Engine) {
		options.Engine = engine
		test(bench{loadFile(t, objectPath(object), &options), t})
	})
}

// ask runs a program. Zeros are trimmed from the ends of what it leaves.
func (b bench) ask(program string, x io, input []byte, options linux.RunOptions) answer {
	b.Helper()
	check(b, b.Maps["ios"].Put(uint32(0), &x))
	result := must(b.Programs[program].Run(input, &options))(b)
	check(b, b.Maps["ios"].Lookup(uint32(0), &x))
	results := x.Results[:]
	for len(results) > 0 && results[len(results)-1] == 0 {
		results = results[:len(results)-1]
	}
	return answer{result, int32(result.Value), results, string(bytes.TrimRight(x.Text[:], "\x00")), string(bytes.TrimRight(x.Out[:], "\x00"))}
}

func (b bench) events(name string) (all []string) {
	for e := range b.Maps[name].Events() {
		all = append(all, string(e.Data))
	}
	return all
}

type fields = linux.Fields

func TestArgumentsGoWhereEachHookHasThem(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		task := linux.Task{PID: 9, Comm: "sh", Fields: fields{"real_parent": fields{"tgid": 7}}}
		b.ask("execve", io{}, nil, linux.RunOptions{Task: task, Args: []any{"/bin/ls", []string{"ls", "-l"}}})
		b.ask("execve", io{}, nil, linux.RunOptions{Context: fields{"args": []any{0, []any{"true"}}}})
		equal(b, "events", b.events("events"), []string{"\a\x00\x00\x00sh" + string(make([]byte, 14)) + "ls\x00-l\x00", string(make([]byte, 20)) + "true\x00"})

		equal(b, "a system call's third and fourth", b.ask("enter", io{}, nil, linux.RunOptions{Args: []any{-100, "a", 2, 30}}).R0, 32)
		b.ask("leave", io{}, nil, linux.RunOptions{Return: 3})
		equal(b, "its result", b.events("events")[0][:2], "\x03\x00")

		a := b.ask("located", io{}, nil, linux.RunOptions{Context: fields{"__data_loc_filename": "/bin/ls", "pid": 4}})
		equal(b, "text after the fields", []any{a.Out, a.Results}, []any{"/bin/ls", of(-14)})
	})
}

func TestFilesAndFunctions(t *testing.T) {
	const function = 0xffffffff81234560
	atBothEnds := func(name string) string { return name + string(make([]byte, 79-2*len(name))) + name }
	onEachEngine(t, "tools", linux.Options{Symbols: map[string]any{"vfs_read": uint64(function)}}, func(b bench) {
		file := fields{"f_flags": 2, "f_path": "/etc/ssh/config", "private_data": 77}
		a := b.ask("read", io{A: 80, B: 2}, nil, linux.RunOptions{Args: []any{file, 0, 4096, 0}, Return: -5, Cookie: 6})
		equal(b, "by name", []any{a.R0, a.Out, a.Text, a.Results}, []any{int32(2), atBothEnds("/etc/ssh/config"), "ssh", of(16, 4, 0, 4096, -5, 6, function-1<<64, 77)})

		dentry := fields{"d_name": "b", "d_parent": fields{"d_name": fields{"name": "a"}}}
		a = b.ask("read", io{A: 80, B: 1}, nil, linux.RunOptions{Args: []any{fields{"f_path": fields{"dentry": dentry}}}, Function: 8})
		equal(b, "by its entries", []any{a.Out, a.Text, a.Results}, []any{atBothEnds("/a/b"), "a", of(5, 1, -22, 0, 0, 0, 8)})

		a = b.ask("read", io{A: 4}, nil, linux.RunOptions{Args: []any{linux.Object{Type: "file", Value: "/a/b"}}})
		equal(b, "too long", []any{a.Results[0], a.Out}, []any{int64(-36), "a/b"})
		equal(b, "through null", b.ask("read", io{A: 4}, nil, linux.RunOptions{Args: []any{0}}).Results[0], -14)
	})
}

func TestObjectsLinkUp(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		child := fields{"pid": 1}
		child["real_parent"] = fields{"pid": 5, "real_parent": child}
		equal(b, "by identity", b.ask("circle", io{}, nil, linux.RunOptions{Args: []any{child, child}}).R0, 23)

		const first, second = 0xffff888000001000, uint64(0xffff888000002000)
		equal(b, "by address", b.ask("circle", io{}, nil, linux.RunOptions{
			Context: []any{linux.Object{Address: first, Type: "struct task_struct", Value: fields{"real_parent": second}}, "0xffff888000001000"},
			Objects: []linux.Object{{Address: second, Value: fields{"tgid": 1, "pid": 2, "real_parent": uint64(first)}}},
		}).R0, 11)
	})
}

func TestMistakesInObjects(t *testing.T) {
	c := loadFile(t, objectPath("tools"), nil)
	endless := []any{nil}
	endless[0] = endless
	for _, test := range []struct {
		program, want string
		linux.RunOptions
	}{
		{"circle", `task.fields.real_parent: struct task_struct has no field "tgd" (did you mean "tgid"?)`, linux.RunOptions{Task: linux.Task{Fields: fields{"real_parent": fields{"tgd": 1}}}}},
		{"circle", "several structs have the fields pid, so name the type: task_struct or trace_event_raw_exec", linux.RunOptions{Args: []any{fields{"pid": 1}}}},
		{"circle", "args[1]: no struct that the object reads through CO-RE has the fields nothing", linux.RunOptions{Args: []any{0, fields{"nothing": 1}}}},
		{"circle", `BTF has no type named "inode"`, linux.RunOptions{Args: []any{linux.Object{Type: "inode", Value: fields{}}}}},
		{"circle", "reads no field of struct vfsmount", linux.RunOptions{Args: []any{fields{"f_path": fields{"mnt": fields{"mnt_flags": 1}}}}}},
		{"circle", "linked 1000 deep", linux.RunOptions{Args: endless}},
		{"circle", "it is given no result", linux.RunOptions{Return: 1}},
		{"circle", "overlap", linux.RunOptions{Memory: map[uint64][]byte{0x1004: {1}}, Objects: []linux.Object{{Address: 0x1000, Value: "some text"}}}},
		{"circle", "takes no data", linux.RunOptions{Data: []byte{}}},
		{"enter", "can be given 6, not 7", linux.RunOptions{Args: slices.Repeat([]any{1}, 7)}},
		{"located", "set the fields of its context instead", linux.RunOptions{Args: []any{1}}},
		{"tune", "no socket has been declared with the cookie 3", linux.RunOptions{Socket: 3}},
		{"tune", "the run has no sysctl", linux.RunOptions{}},
	} {
		_, err := c.Programs[test.program].Run(nil, &test.RunOptions)
		wantError(t, err, test.want)
	}
}

func TestTracedSocketsAndPackets(t *testing.T) {
	sockets := []linux.Socket{{Cookie: 50, Local: at("10.0.0.1:4000"), Remote: at("10.0.0.2:443"), Fields: fields{"srtt_us": 8}}, {Protocol: "udp"}}
	onEachEngine(t, "tools", linux.Options{Sockets: sockets}, func(b bench) {
		a := b.ask("connect", io{}, nil, linux.RunOptions{Args: []any{linux.Object{Socket: 50}}})
		equal(b, "declared", []any{a.R0, a.Results}, []any{int32(50), of(0x0a000002, 443, 8, 8)})
		equal(b, "not TCP", b.ask("connect", io{}, nil, linux.RunOptions{Args: []any{linux.Object{Socket: 2}}}).Results, of(0, 0, -1))
		built := fields{"__sk_common": fields{"skc_daddr": "0.0.1.2", "skc_dport": 53}, "sk_protocol": udp}
		equal(b, "built", b.ask("connect", io{}, nil, linux.RunOptions{Args: []any{built}}).Results, of(0x102, 53, -1))

		equal(b, "output", b.ask("capture", io{}, nil, linux.RunOptions{Args: []any{fields{"len": 3, "data": []byte("abc")}}}).R0, 0)
		equal(b, "its event", b.events("samples"), []string{"\x03ab"})
	})
}

func TestActionsOutsideTheRunAreRecorded(t *testing.T) {
	const name = 0x7ffc0000
	onEachEngine(t, "tools", linux.Options{Symbols: map[string]any{"do_unlinkat": uint64(0x1000), "next": uint64(0x1040)}}, func(b bench) {
		memory := map[uint64][]byte{name: []byte("old name")}
		runner := must(b.Programs["intervene"].NewRunner(&linux.RunOptions{Args: []any{0, name}, Memory: memory}))(b)
		for _, result := range must(runner.RunBatch(make([][]byte, 3)))(b) {
			equal(b, "effects", result.Effects, []linux.Effect{
				{Helper: "bpf_probe_write_user", Args: of(name), Data: []byte("new")}, {Helper: "bpf_send_signal", Args: of(9)}, {Helper: "bpf_override_return", Args: of(-13)},
			})
		}
		a := b.ask("intervene", io{}, nil, linux.RunOptions{Args: []any{0, name}, Memory: memory})
		equal(b, "what was read", []string{a.Out, a.Text, string(memory[name])}, []string{"new name", "do_unlinkat do_unlinkat+0x4/0x40", "old name"})
		a = b.ask("intervene", io{}, nil, linux.RunOptions{Task: linux.Task{PID: 1}})
		equal(b, "refusals", []any{a.Results, len(a.Effects)}, []any{of(-14, -14, -1), 1})
	})
}

func TestSamples(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		a := b.ask("sample", io{}, nil, linux.RunOptions{
			Task:     linux.Task{Stack: []uint64{1<<64 - 100, 0x401234, 0x999}},
			Mappings: []linux.Mapping{{Start: 0x401000, End: 0x402000, Offset: 0x3000, Path: "/bin/cat", BuildID: []byte("id")}},
			Counters: map[string]linux.Counter{"": {Value: 5}, "samples": {Value: 6, Running: 7}}, Branches: [][2]uint64{{1, 1000}, {3, 4}},
		})
		frames := encode(b, [8]uint64{1 | 0x6469<<32, 0, 0, 0x3234, 2, 0, 0, 0x999})
		equal(b, "answers", []any{a.Results, a.Text, a.Out}, []any{of(64, 8-100, 5, 6, 7, 1024, 0, 0x401000), "cat", string(bytes.TrimRight(frames, "\x00"))})
		var stored []byte
		check(b, b.Maps["stacks"].Lookup(uint32(a.R0), &stored))
		equal(b, "the stack in the map", stored, frames)

		a = b.ask("sample", io{}, nil, linux.RunOptions{Function: 100})
		equal(b, "with nothing", []any{a.R0, a.Results}, []any{int32(-14), of(0, 108, 0, -2, -2, -2, -2)})
	})
}

func TestCgroupsAndNamespaces(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		check(b, b.Maps["groups"].Put(uint32(0), uint32(20)))
		check(b, b.Maps["groups"].Put(uint32(1), uint32(21)))
		task := linux.Task{PID: 500, CgroupID: 30, CgroupAncestors: []uint64{1, 20}, PIDNamespace: 77, InnerPID: 2, InnerTID: 3}
		equal(b, "inside", b.ask("contained", io{}, nil, linux.RunOptions{Task: task}).Results, of(1, 0, 20, 1120, 203))
		equal(b, "outside", b.ask("contained", io{}, nil, linux.RunOptions{}).Results, of(0, 0, 0, -1, -22))
	})
}

func TestPerCPUVariables(t *testing.T) {
	for want, options := range map[int32]linux.Options{
		21: {CPUs: 2, Symbols: map[string]any{"runqueues": []any{fields{"nr_running": 1}, fields{"nr_running": 2}}}},
		33: {CPUs: 2, Symbols: map[string]any{"runqueues": fields{"nr_running": 3}}},
		94: {Symbols: map[string]any{"runqueues": []byte{4, 0, 0, 0}}},
	} {
		onEachEngine(t, "tools", options, func(b bench) { equal(b, "r0", b.ask("queued", io{}, nil, linux.RunOptions{}).R0, want) })
	}
}

func TestIteratorsOutput(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		a := b.ask("list", io{}, nil, linux.RunOptions{Context: fields{"task": fields{"tgid": 12, "comm": "init"}}})
		equal(b, "a task", []any{a.R0, string(a.Output)}, []any{int32(0), "   12 init\n"})
		equal(b, "the end", string(b.ask("list", io{}, nil, linux.RunOptions{}).Output), "end")
	})
}

func TestSysctls(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		sysctl := &linux.Sysctl{Name: "net/ipv4/tcp_mem", Value: "1\n"}
		a := b.ask("tune", io{A: 6}, nil, linux.RunOptions{Sysctl: sysctl})
		equal(b, "a read", []any{a.R0, a.Out, a.Text, a.Results}, []any{int32(0), "net/i", "1\n", of(-7, 2, -22, -22, -5)})
		sysctl.Written = "999"
		a = b.ask("tune", io{A: 80, B: 1}, nil, linux.RunOptions{Sysctl: sysctl})
		equal(b, "a write", []any{a.R0, a.Out, a.Text, a.Results}, []any{int32(1), "tcp_mem", "1\n\x00\x0012", of(7, 2, 0, 2, -5)})
		equal(b, "effects", a.Effects, []linux.Effect{{Helper: "bpf_sysctl_set_new_value", Data: []byte("12")}, {Helper: "bpf_set_retval", Args: of(-5)}})
	})
}

// Memory is the kernel's or the process's by its address, but the released version's window is both.
func TestAddressSpaces(t *testing.T) {
	for address, want := range map[uint64][2]int32{0x7ffc0000: {0, -34}, 0xffff888000001000: {-14, 0}, bpfvm.InputAddress: {0, 0}, bpfvm.ContextAddress + 8: {0, 0}} {
		for i, helper := range []string{"bpf_probe_read_user", "bpf_probe_read_kernel"} {
			_, p := assemble(t, linux.Options{Type: ebpf.Kprobe}, "r3 = *(u64 *)(r1 + 0); r1 = r10; r1 += -8; r2 = 4; call "+helper+"; exit")
			options := &linux.RunOptions{Context: []uint64{address, 0}}
			if address != bpfvm.ContextAddress+8 {
				options.Memory = map[uint64][]byte{address: []byte("data")}
			}
			equal(t, helper, int32(must(p.Run(nil, options))(t).Value), want[i])
		}
	}
}
