package regalloc

import (
	"container/heap"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// slots hands out spill slots. A value keeps its slot for good, and another may
// have it once the walk is past every point where the first is live.
type slots struct {
	freeAfter []int32 // by slot
	leases    leases
}

func (a *allocator) slotOf(v *ir.Value) Loc {
	info := &a.info[v.ID]
	if info.slot == none {
		family := &a.info[info.family]
		// Sharing a slot with the rest of its family saves copying it on an edge.
		if info.slot = family.familySlot; info.slot == none || a.slots.freeAfter[info.slot] >= a.now {
			info.slot = a.slots.take(a.now)
		}
		if family.familySlot == none {
			family.familySlot = info.slot
		}
		a.slots.freeAfter[info.slot] = info.last
		heap.Push(&a.slots.leases, lease{info.slot, info.last})
	}
	return inSlot(info.slot)
}

func (s *slots) take(now int32) int32 {
	// Slots are left idle for a while, in case their family wants them back.
	const idle = 256
	for len(s.leases) > 0 && s.leases[0].end < now-idle {
		if l := heap.Pop(&s.leases).(lease); s.freeAfter[l.slot] == l.end {
			return l.slot
		}
	}
	s.freeAfter = append(s.freeAfter, 0)
	return int32(len(s.freeAfter) - 1)
}

type lease struct{ slot, end int32 }

// leases is a heap with the one that ends first on top.
type leases []lease

func (h leases) Len() int           { return len(h) }
func (h leases) Less(i, j int) bool { return h[i].end < h[j].end }
func (h leases) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *leases) Push(x any)        { *h = append(*h, x.(lease)) }

func (h *leases) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
