package bpftest_test

import (
	"testing"
	"time"

	"github.com/bpfvm/bpfvm/bpftest"
	"github.com/bpfvm/bpfvm/linux"
)

const expiry, tools = "../linux/testdata/objects/expiry.o", "../linux/testdata/objects/tools.o"

func touch(t testing.TB, o *bpftest.Object, mark int) *bpftest.Result {
	return o.Run(t, "touch", three, &linux.RunOptions{Context: linux.Fields{"mark": mark}})
}

func TestTimersFireAsTimePasses(t *testing.T) {
	o := bpftest.Load(t, expiry, nil)
	o.SetClock(0)
	touch(t, o, 7)
	o.Advance(t, 999).WantEvents("reports")
	touch(t, o, 7).WantEntry("flows", 7, linux.Fields{"packets": 2})

	later := o.Advance(t, time.Second)
	later.WantEvents("reports", linux.Fields{"mark": 7, "packets": 2, "time": 1999})
	later.WantEntry("flows", 7, nil)
	if calls := later.CallsTo("bpf_map_delete_elem"); len(calls) != 1 || len(later.Calls) != 3 {
		t.Errorf("the calls are %+v", later.Calls)
	}
}

func TestEventsOfAnyLength(t *testing.T) {
	o := bpftest.Load(t, tools, nil)
	o.Run(t, "execve", nil, &linux.RunOptions{Args: []any{0, []string{"ls"}}}).WantEvents("events", linux.Fields{"parent": 0, "args": "ls"})
	o.Run(t, "enter", nil, &linux.RunOptions{Args: []any{0}})
	o.Run(t, "leave", nil, &linux.RunOptions{Return: 3}).WantEvents("events", linux.Object{Type: "opened", Value: linux.Fields{"words": []int{0, 8}}})
}

func TestChecksOfFieldsFail(t *testing.T) {
	for pattern, want := range map[string]any{
		`flows\[7\] is {"packets":1,.*want it to have map\[packets:2\]`: linux.Fields{"packets": 2},
		`struct flow has no field "pakets" \(did you mean "packets"`:    linux.Fields{"pakets": 1},
		`no BTF for flaw: declare it in C`:                              linux.Object{Type: "flaw", Value: linux.Fields{"packets": 1}},
	} {
		wantMatch(t, failures(t, func(t testing.TB) { touch(t, bpftest.Load(t, expiry, nil), 7).WantEntry("flows", 7, want) }), pattern)
	}
}

func TestAnEventIsNotTakenForAnotherStruct(t *testing.T) {
	sample := func(t testing.TB) *bpftest.Result {
		return bpftest.Load(t, tools, nil).Run(t, "capture", nil, &linux.RunOptions{Args: []any{linux.Fields{"len": 4, "data": "abcd"}}})
	}
	wantMatch(t, failures(t, func(t testing.TB) { sample(t).WantEvents("samples", linux.Fields{"tgid": 0}) }), "no struct in the object's BTF has these fields and 3 bytes")
	sample(t).WantEvents("samples", linux.Object{Type: "struct { __u8 mark; char start[]; }", Value: linux.Fields{"mark": 4, "start": "ab"}})
}

func TestAnIntIsOfAnySize(t *testing.T) {
	o := bpftest.Load(t, chain, answering(bpftest.Return(2)))
	o.SetGlobal(t, "total", -5)
	result := o.Run(t, "ask", three, nil)
	result.WantGlobal("total", int64(-5))
	result.WantGlobal("total", -5)
	result.WantEntry("seen", 1, 2)
}
