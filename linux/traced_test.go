package linux_test

import (
	"testing"
	"time"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/linux"
)

func TestGetsockoptsResultIsInItsContext(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		equal(b, "results", b.ask("result", io{}, nil, linux.RunOptions{Context: fields{"retval": -92}}).Results, of(-92, -5, -7))
	})
}

func TestOnlyFullSocketsHaveStorage(t *testing.T) {
	local, remote := at("10.0.0.2:80"), at("10.0.0.1:9")
	sockets := []linux.Socket{{Local: local}, {Local: local, Remote: remote, State: "new_syn_recv"}, {Local: remote, Remote: local, State: "time_wait"}}
	onEachEngine(t, "traced", linux.Options{Sockets: sockets}, func(b bench) {
		for i, want := range [][]int64{{5, 0, -2}, {-1, -22, -22}, {-1, -22, -22}} {
			equal(b, sockets[i].State, b.ask("keep", io{}, nil, linux.RunOptions{Args: []any{linux.Object{Socket: uint64(i + 1)}}}).Results, want)
		}
	})
}

func TestStorageOfInodesAndCgroups(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		label := func(inode int, x io) []int64 {
			return b.ask("label", x, nil, linux.RunOptions{Args: []any{inode, 0}}).Results
		}
		equal(b, "at first", label(8, io{C: 1}), of(-1, -1, -4))
		equal(b, "created", label(8, io{A: 3, B: 1}), of(3, 3))
		equal(b, "another inode", label(16, io{A: 4, B: 1}), of(4, 3))
		equal(b, "a bad flag", label(8, io{B: 2}), of(-1, -1))
		equal(b, "deleting", label(8, io{C: 1}), of(3, 3))
		equal(b, "deleted", label(8, io{}), of(-1, -1))
	})
}

func TestWhoSeesAFunctionsResult(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		a := b.ask("secure", io{A: 1}, nil, linux.RunOptions{Args: []any{8}, Return: -13})
		equal(b, "LSM", []any{a.Results, a.Effects}, []any{of(0, 0, -13), []linux.Effect{{Helper: "bpf_bprm_opts_set", Args: of(1)}}})
		equal(b, "a bad option", b.ask("secure", io{A: 2}, nil, linux.RunOptions{Args: []any{8}}).Results, of(-22))
		a = b.ask("name", io{}, nil, linux.RunOptions{Args: []any{linux.Object{Type: "path", Value: "/a/bc"}}})
		equal(b, "fentry", []any{a.Results, a.Out}, []any{of(6, -95), "/a/bc\x00c"})
	})
}

func TestEveryTaskIsUnderTheRootCgroup(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		for _, task := range []linux.Task{{}, {CgroupID: 1}, {CgroupID: 5, CgroupAncestors: []uint64{}}} {
			a := b.ask("top", io{}, nil, linux.RunOptions{Task: task})
			equal(b, "the root", []any{a.R0, a.Results}, []any{int32(0), of(1, 1)})
		}
	})
}

func TestStacksAtTheirLimits(t *testing.T) {
	const user, reuse, buildID = 1 << 8, 1 << 10, 1 << 11
	task := linux.Task{UserStack: []uint64{7}}
	for i := range int64(150) {
		task.Stack = append(task.Stack, uint64(-1-i))
	}
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		walk := func(flags, size int64) []int64 {
			return b.ask("walk", io{A: flags, B: size}, nil, linux.RunOptions{Task: task, Args: []any{8}}).Results
		}
		equal(b, "all", walk(0, 16), of(127*8, -1, 16))
		equal(b, "skipping", walk(126, 16), of(8, -127, 8))
		equal(b, "skipping all", walk(127, 16), []int64{})
		equal(b, "skipping more", walk(128, 16), of(-14, 0, -14))
		equal(b, "another's process", walk(user, 16), of(8, 7, -95))
		equal(b, "and a bad size", walk(user|buildID, 16)[2], -22)

		for _, step := range [][2]int64{{0, 0}, {0, 0}, {1, -17}, {127, -14}, {user | 1, -14}} {
			equal(b, "an ID", int64(b.ask("identify", io{A: step[0]}, nil, linux.RunOptions{Task: task}).R0), step[1])
		}
		var stored int64
		b.ask("identify", io{A: reuse | 2}, nil, linux.RunOptions{Task: task})
		check(b, b.Maps["stacks"].Lookup(uint32(0), &stored))
		equal(b, "the frame that replaced it", stored, -3)
	})
}

func TestTasksWithoutAProcess(t *testing.T) {
	const address, other, exiting, kernelThread = 0x7ffc0000, -1 << 46, 4, 1 << 21
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		interfere := func(own, others int) answer {
			return b.ask("interfere", io{A: address}, nil, linux.RunOptions{
				Task: linux.Task{PID: 5, Fields: fields{"flags": own}}, Memory: map[uint64][]byte{address: {0}},
				Args: []any{linux.Object{Address: 1<<64 + other, Value: fields{"flags": others, "tgid": 6}}},
			})
		}
		equal(b, "with one", interfere(0x40, 0).Effects, []linux.Effect{
			{Helper: "bpf_send_signal_thread", Args: of(10)}, {Helper: "bpf_probe_write_user", Args: of(address), Data: []byte("x")},
			{Helper: "bpf_send_signal_task", Args: of(12, other, 1, 77)},
		})
		equal(b, "exiting", interfere(exiting, 0).Results, of(-1, -1))
		equal(b, "the kernel's", interfere(kernelThread, kernelThread).Results, of(-1, -1, -1))
	})
}

func TestCopiesFromTheProcess(t *testing.T) {
	const address = 0x7ffc0000
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		for flags, want := range []string{"abababc\x00..abc\x00..ab\x00.....", "abababc\x00\x00\x00abc\x00\x00\x00ab\x00....."} {
			a := b.ask("fetch", io{A: address, B: int64(flags)}, nil, linux.RunOptions{Memory: map[uint64][]byte{address: []byte("abc\x00d")}})
			equal(b, "copies", []any{a.Results, a.Out}, []any{of(0, 0, 4, 4, 3), want})
		}
	})
}

func TestAddressesWithinFunctions(t *testing.T) {
	var printed []string
	symbols := map[string]any{"vfs_read": uint64(0x1000), "next": uint64(0x1040), "last": uint64(0x1050)}
	onEachEngine(t, "traced", linux.Options{Symbols: symbols, Printk: func(text string) { printed = append(printed, text) }}, func(b bench) {
		printed = nil
		a := b.ask("inside", io{A: 0x1040}, nil, linux.RunOptions{Args: []any{}})
		equal(b, "addresses", []any{a.Results, a.Out}, []any{of(0, 0x1010), "next+0x0/0x10 vfs_read+0x40/0x40"})
		equal(b, "messages", printed, []string{"a", "4"})
	})
}

func TestSessions(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		b.ask("session", io{}, nil, linux.RunOptions{Task: linux.Task{PID: 3}})
		equal(b, "another thread", b.ask("session", io{}, nil, linux.RunOptions{Task: linux.Task{PID: 4}, Return: 0}).R0, 0)
		equal(b, "the same", b.ask("session", io{}, nil, linux.RunOptions{Task: linux.Task{PID: 3}, Return: 0}).R0, 3)
	})
}

func TestWhoCanAddAPacketToAnEvent(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		data := linux.RunOptions{Data: []byte("abc")}
		equal(b, "a message", b.ask("message", io{A: 2}, nil, data).R0, -22)
		equal(b, "a stream", b.ask("stream", io{A: 2}, nil, data).R0, 0)

		const start = uint64(0xffff888000001000)
		traced := linux.RunOptions{Args: []any{fields{"data": start, "data_end": start + 3}}, Memory: map[uint64][]byte{start: []byte("defg")}}
		equal(b, "an xdp_buff", b.ask("dump", io{A: 3}, nil, traced).R0, 0)
		equal(b, "past its end", b.ask("dump", io{A: 4}, nil, traced).R0, -14)
		equal(b, "flags come first", b.ask("dump", io{A: 1 << 20}, nil, linux.RunOptions{Args: []any{0}}).R0, -22)
		equal(b, "events", b.events("samples"), []string{"sab", "xdef"})
	})
}

func TestBranchSnapshots(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		for flags, want := range of(24, -22) {
			a := b.ask("branches", io{A: int64(flags)}, nil, linux.RunOptions{Branches: [][2]uint64{{'a', 'b'}, {3, 4}}})
			equal(b, "branches", []any{a.Results, a.Out}, []any{of(want, 48), "a\x00\x00\x00\x00\x00\x00\x00b"})
		}
	})
}

func TestTheKernelsOwnContext(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		a := b.ask("behind", io{}, tcp4, linux.RunOptions{})
		equal(b, "sk_buff", []any{a.Results, a.Out}, []any{of(int64(len(tcp4)), 6), "\x02"})
	})
}

func TestValuesByTheObjectsOwnTypes(t *testing.T) {
	const whole = "(struct pair){.first = (int)-1,.name = (char[])['a','b',],}"
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		a := b.ask("show", io{}, nil, linux.RunOptions{})
		equal(b, "text", []any{a.Results, a.Out, string(a.Output)}, []any{of(int64(len(whole))), whole[:19], "{-1,['a','b',],}"})
	})
}

func TestRemoteControls(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		equal(b, "effects", b.ask("remote", io{}, nil, linux.RunOptions{}).Effects, []linux.Effect{
			{Helper: "bpf_rc_keydown", Args: of(2, 1<<40, 1)}, {Helper: "bpf_rc_repeat"}, {Helper: "bpf_rc_pointer_rel", Args: of(-1, 3)},
		})
	})
}

func TestLookingUpNames(t *testing.T) {
	types := must(btf.LoadSpec(objectPath("traced")))(t)
	id := must(types.TypeID(must(types.AnyTypeByName("pair"))(t)))(t)
	onEachEngine(t, "traced", linux.Options{KernelTypes: types, Symbols: map[string]any{"vfs_read": uint64(0x1000)}}, func(b bench) {
		equal(b, "results", b.ask("look_up", io{}, nil, linux.RunOptions{}).Results, of(0, 0x1000, int64(id), -2))
	})
}

func TestASocketsCgroups(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		task := linux.Task{CgroupID: 30, CgroupAncestors: []uint64{1, 20}}
		equal(b, "IDs", b.ask("belong", io{}, tcp4, linux.RunOptions{Task: task}).Results, of(30, 20, 30))
		equal(b, "with no socket", b.ask("belong", io{}, tcp4, linux.RunOptions{Task: task, Socket: linux.NoSocket}).Results, []int64{})
	})
}

func TestATaskByItsInnerID(t *testing.T) {
	onEachEngine(t, "traced", linux.Options{}, func(b bench) {
		for id, want := range map[int64]int32{2: 500, 500: -1} {
			equal(b, "its process", b.ask("by_inner_pid", io{A: id}, nil, linux.RunOptions{Task: linux.Task{PID: 500, InnerPID: 2}}).R0, want)
		}
	})
}

func TestAbsoluteTimers(t *testing.T) {
	const absolute, pinned = 1, 2
	var now time.Duration
	onEachEngine(t, "traced", linux.Options{Clock: func() time.Duration { return now }}, func(b bench) {
		for _, test := range []struct {
			io
			due time.Duration
		}{{io{A: 150, B: absolute}, 150}, {io{A: 150, B: pinned}, 250}, {io{A: -1, B: absolute | pinned}, 100}} {
			now = 100
			equal(b, "starting", b.ask("arm", test.io, tcp4, linux.RunOptions{}).R0, 0)
			for calls := range 2 {
				now = test.due - 1 + time.Duration(calls)
				equal(b, "calls", len(must(b.RunTimers(b.Context(), nil))(b)), calls)
			}
		}
	})
}
