package heap

import (
	"container/heap"
	"time"

	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
	"github.com/bpfvm/bpfvm/internal/linux/abi"
)

// A Timer is a struct bpf_timer or a struct bpf_wq that has been initialised. Work is a timer that is due at once.
type Timer struct {
	// Entry is the caller's note of the map's entry that holds it.
	Entry any

	token    uint64
	home     uintptr
	callback any
	Expiry
	turn  uint64 // orders those that are due together
	index int    // in the schedule, or -1
}

// An Expiry is when and where a timer is to fire.
type Expiry struct {
	Due time.Duration
	CPU int
}

// A schedule is a priority queue of the timers that have been started.
type schedule []*Timer

func (s schedule) Len() int { return len(s) }

func (s schedule) Less(i, j int) bool {
	return s[i].Due < s[j].Due || s[i].Due == s[j].Due && s[i].turn < s[j].turn
}

func (s schedule) Swap(i, j int) {
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (s *schedule) Push(t any) {
	t.(*Timer).index = len(*s)
	*s = append(*s, t.(*Timer))
}

func (s *schedule) Pop() any {
	last := len(*s) - 1
	t := (*s)[last]
	t.index, (*s)[last], *s = -1, nil, (*s)[:last]
	return t
}

func (h *Heap) timerIn(field []byte) *Timer {
	if t, ok := h.things[h.order.Uint64(field)].(*Timer); ok && t.home == sandbox.HostAddress(field) {
		return t
	}
	return nil
}

// stop reports whether t had been started.
func (h *Heap) stop(t *Timer) bool {
	started := t.index >= 0
	if started {
		heap.Remove(&h.pending, t.index)
	}
	return started
}

// InitTimer makes a field a timer.
func (h *Heap) InitTimer(field []byte, entry any) abi.Errno {
	h.lock.Lock()
	defer h.lock.Unlock()
	if h.timerIn(field) != nil {
		return abi.EBUSY
	}
	t := &Timer{Entry: entry, home: sandbox.HostAddress(field), index: -1}
	if t.token = h.register(t, 0); t.token == 0 {
		return abi.ENOMEM
	}
	h.order.PutUint64(field, t.token)
	return abi.OK
}

// SetCallback says what the timer in a field is to call.
func (h *Heap) SetCallback(field []byte, callback any) abi.Errno {
	h.lock.Lock()
	defer h.lock.Unlock()
	t := h.timerIn(field)
	if t == nil {
		return abi.EINVAL
	}
	t.callback = callback
	return abi.OK
}

// StartTimer says when a timer is due. If it is started by its own callback, that is after
// the time that the callback has, so that a finite span of time holds finitely many calls.
func (h *Heap) StartTimer(field []byte, at Expiry, running *Timer) abi.Errno {
	h.lock.Lock()
	defer h.lock.Unlock()
	t := h.timerIn(field)
	if t == nil || t.callback == nil {
		return abi.EINVAL
	}
	if h.stop(t); t == running {
		at.Due = max(at.Due, t.Due+1)
	}
	h.started++
	t.Expiry, t.turn = at, h.started
	heap.Push(&h.pending, t)
	return abi.OK
}

// CancelTimer stops a timer and forgets its callback. It reports whether it had been started.
func (h *Heap) CancelTimer(field []byte, running *Timer) (started bool, _ abi.Errno) {
	h.lock.Lock()
	defer h.lock.Unlock()
	switch t := h.timerIn(field); t {
	case nil:
		return false, abi.EINVAL
	case running:
		return false, abi.EDEADLK
	default:
		t.callback = nil
		return h.stop(t), abi.OK
	}
}

// NextDue stops and returns the first timer that is due by some time, or nil.
func (h *Heap) NextDue(by time.Duration) (t *Timer, callback any, at Expiry) {
	h.lock.Lock()
	defer h.lock.Unlock()
	if len(h.pending) == 0 || h.pending[0].Due > by {
		return nil, nil, Expiry{}
	}
	t = heap.Pop(&h.pending).(*Timer)
	return t, t.callback, t.Expiry
}
