package kprobe

import (
	"testing"

	"github.com/bpfvm/bpfvm/bpftest"
	"github.com/bpfvm/bpfvm/linux"
)

// registers is struct pt_regs.
type registers struct {
	_      [13]uint64
	SI, DI uint64
}

// event is struct event.
type event struct {
	PID, UID uint32
	Comm     [16]byte
	Path     [64]byte
}

// opening describes a user's call to open a path.
func opening(uid uint32, path string) *linux.RunOptions {
	const address = 0x7ffc_0000_1000
	return &linux.RunOptions{
		Context: registers{SI: address},
		Memory:  map[uint64][]byte{address: []byte(path + "\x00")},
		Task:    linux.Task{PID: 42, UID: uid, Comm: "cat"},
	}
}

func TestReportsAnOpen(t *testing.T) {
	want := event{PID: 42, UID: 1000}
	copy(want.Comm[:], "cat")
	copy(want.Path[:], "/etc/hosts")

	probe := bpftest.Load(t, "bpf/opens.o", &linux.Options{Verify: true})
	probe.Run(t, "on_open", nil, opening(1000, "/etc/hosts")).WantEvents("events", want)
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
	call.Context = registers{SI: 0}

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
