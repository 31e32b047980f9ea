package regalloc

import (
	"container/heap"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// slots hands out spill slots. A value keeps its slot for good, and another may
// have it once the walk is past every point where the first is live.
type slots struct {
	freeAfter []int32 // by slot
	intervals intervals
}

func (a *allocator) slotOf(v *ir.Value) Loc {
	info := &a.info[v.ID]
	if info.slot == none {
		family := a.familyOf(v)
		// Sharing a slot with the rest of its family saves copying it on an edge.
		if info.slot = family.familySlot; info.slot == none || a.slots.freeAfter[info.slot] >= a.now {
			info.slot = a.slots.take(a.now)
		}
		if family.familySlot == none {
			family.familySlot = info.slot
		}
		a.slots.freeAfter[info.slot] = info.last
		heap.Push(&a.slots.intervals, interval{info.slot, info.last})
	}
	return inSlot(info.slot)
}

func (s *slots) take(now int32) int32 {
	// Slots are left idle for a while, in case their family wants them back.
	const idle = 256
	for len(s.intervals) > 0 && s.intervals[0].end < now-idle {
		if l := heap.Pop(&s.intervals).(interval); s.freeAfter[l.slot] == l.end {
			return l.slot
		}
	}
	s.freeAfter = append(s.freeAfter, 0)
	return int32(len(s.freeAfter) - 1)
}

type interval struct{ slot, end int32 }

// intervals is a heap with the one that ends first on top.
type intervals []interval

func (h intervals) Len() int           { return len(h) }
func (h intervals) Less(i, j int) bool { return h[i].end < h[j].end }
func (h intervals) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *intervals) Push(x any)        { *h = append(*h, x.(interval)) }

func (h *intervals) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
