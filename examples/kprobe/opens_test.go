package kprobe

import (
	"testing"

	"github.com/bpfvm/bpfvm/bpftest"
	"github.com/bpfvm/bpfvm/linux"
)

// opening describes a user's call to open a path. The kernel's function is given a pointer into the process.
func opening(uid uint32, path string) *linux.RunOptions {
	return &linux.RunOptions{
		Args: []any{-100, linux.Object{User: true, Value: path}},
		Task: linux.Task{PID: 42, UID: uid, Comm: "cat"},
	}
}

func TestReportsAnOpen(t *testing.T) {
	probe := bpftest.Load(t, "bpf/opens.o", &linux.Options{Verify: true})
	result := probe.Run(t, "on_open", nil, opening(1000, "/etc/hosts"))
	result.WantEvents("events", linux.Fields{"pid": 42, "uid": 1000, "comm": "cat", "path": "/etc/hosts"})
}

func TestIgnoresOtherOpens(t *testing.T) {
	probe := bpftest.Load(t, "bpf/opens.o", nil)
	probe.Run(t, "on_open", nil, opening(1000, "/etcetera")).WantEvents("events")

	byRoot := probe.Run(t, "on_open", nil, opening(0, "/etc/hosts"))
	byRoot.WantEvents("events")
	if len(byRoot.CallsTo("bpf_probe_read_user_str")) > 0 {
		byRoot.Errorf("it read a path that it had no use for")
	}
}

func TestCountsABadPointer(t *testing.T) {
	call := opening(1000, "/etc/hosts")
	call.Args[1] = 0

	result := bpftest.Load(t, "bpf/opens.o", nil).Run(t, "on_open", nil, call)
	result.WantEvents("events")
	result.WantGlobal("unreadable", uint64(1))
}

func TestCountsALostEvent(t *testing.T) {
	const eagain = 11
	probe := bpftest.Load(t, "bpf/opens.o", &linux.Options{
		Helpers: map[string]linux.HelperFunc{"bpf_ringbuf_output": bpftest.Return(-eagain)},
	})
	probe.Run(t, "on_open", nil, opening(1000, "/etc/hosts")).WantGlobal("lost", uint64(1))
}
