package linux_test

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"github.com/bpfvm/bpfvm/linux"
)

func (b bench) call(program string, args ...any) int32 {
	b.Helper()
	return b.ask(program, io{}, nil, linux.RunOptions{Args: args}).R0
}

func (b bench) leave(program string, result any) int32 {
	b.Helper()
	return b.ask(program, io{}, nil, linux.RunOptions{Return: result}).R0
}

func TestObjectsOutlastTheirRun(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		first, second := fields{"len": 1}, fields{"len": 2}
		place := b.call("queue", first)
		equal(b, "what the exit reads", b.leave("sent", 0), 1)
		equal(b, "another object is elsewhere", b.call("queue", second) != place, true)
		equal(b, "an equal one's place", b.call("queue", fields{"len": 1}, second), place)
		first["len"] = 3
		equal(b, "a changed one's place", b.call("queue", first), place)
		equal(b, "its contents", b.leave("sent", 0), 3)

		b.call("enter", 0, "a")
		equal(b, "the name, before, during and after a write", []int32{b.leave("rename_after", 0), b.leave("rename_after", 1), b.leave("rename_after", 0)}, []int32{'a', 'b', 'a'})
	})
}

func TestObjectsThatAreKeptAreBounded(t *testing.T) {
	c, before := loadFile(t, objectPath("tools"), nil), heapSize()
	b := bench{c, t}
	for i := range 200 {
		b.call("queue", fields{"len": i, "data": append(make([]byte, 1<<20), byte(i))})
		equal(t, "the last object", b.leave("sent", 0), int32(i))
	}
	if grown := heapSize() - before; grown > 150<<20 {
		t.Errorf("%d MiB are kept", grown>>20)
	}
	b.leave("sent", 0)
}

func TestArgumentsAreTakenAsTheyAreMeant(t *testing.T) {
	onEachEngine(t, "tools", linux.Options{}, func(b bench) {
		b.call("execve", "/bin/sleep", []string{"sleep", "10", "-1"})
		equal(b, "text that spells a number", strings.HasSuffix(b.events("events")[0], "sleep\x0010\x00-1\x00"), true)

		b.call("queue", linux.Object{Type: "struct { int len; }", Value: fields{"len": 6}})
		equal(b, "a declared struct", b.leave("sent", 0), 6)

		task := linux.Task{PID: 9, Fields: fields{"real_parent": linux.Task{PID: 5}}}
		equal(b, "tasks", b.call("circle", task, task), 2+4*5)
		equal(b, "a USDT probe's", b.ask("marked", io{}, nil, linux.RunOptions{Args: []any{7, 8}, Cookie: 1}).R0, 208)

		for want, test := range map[string]struct {
			program string
			options linux.RunOptions
		}{
			"needs a result rather than arguments":        {"sent", linux.RunOptions{Args: []any{1}}},
			"list them as its args":                       {"contained", linux.RunOptions{Context: fields{"tgid": 1}}},
			"so it must be under 2":                       {"marked", linux.RunOptions{Args: []any{1}, Cookie: 2}},
			`(it is in the field "__sk_common")`:          {"connect", linux.RunOptions{Args: []any{linux.Object{Type: "sock", Value: fields{"skc_num": 1}}}}},
			`(did you mean "f_flags"?)`:                   {"read", linux.RunOptions{Args: []any{fields{"f_flag": 1}}}},
			`(did you mean "__data_loc_filename"?)`:       {"located", linux.RunOptions{Context: fields{"filename": "a"}}},
			"no socket has been declared with the cookie": {"connect", linux.RunOptions{Args: []any{linux.Object{Socket: 1}}}},
		} {
			_, err := b.Programs[test.program].Run(nil, &test.options)
			wantError(b, err, want)
		}
	})
}

func TestArgumentsMustSuitThePrototype(t *testing.T) {
	number := &btf.Int{Name: "int", Size: 4}
	function := &btf.Func{Name: "ip_output", Type: &btf.FuncProto{Return: number, Params: []btf.FuncParam{{Name: "n", Type: number}}}}
	kernel := must(must(btf.NewBuilder([]btf.Type{function}, nil))(t).Spec())(t)
	p := loadFile(t, objectPath("tools"), &linux.Options{KernelTypes: kernel, Programs: []string{"queue"}}).Programs["queue"]
	for want, args := range map[string][]any{"ip_output takes 1, not 2": {1, 2}, "it needs a whole number": {"SIGKILL"}} {
		_, err := p.Run(nil, &linux.RunOptions{Args: args})
		wantError(t, err, want)
	}
}
