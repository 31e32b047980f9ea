package regalloc

import (
	"iter"
	"math"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
)

// lifetimes says where values are live. A position counts each block's start,
// values and end, in order. A phi uses its argument at the end of the predecessor.
type lifetimes struct {
	info       []info    // by value
	start, end []int32   // by block
	uses       []int32   // positions, grouped by value and ascending
	liveIn     [][]int32 // IDs, by block
	loops      map[*ir.Loop]*loopInfo
	current    *ir.Block // the block that markLiveOut was last called for
}

type info struct {
	firstUse, nextUse, endUse int32 // indexes into uses
	last                      int32 // the last position where the value is live
	liveInto, liveOutOf       int32 // the indexes of blocks that were last found to be so
	value                     *ir.Value

	// A family is a phi and the values that flow into it, which are best kept in
	// one place. family is the ID of the member that holds home and familySlot.
	family     int32
	home       Set
	familySlot int32
	feedsPhi   bool

	slot int32
	reg  Reg // meaningful only while that register holds the value
	// wasIn and goesTo are likewise, for the two ends of the edge in hand.
	wasIn, goesTo Reg
}

// none stands for no slot or no block.
const none = -1

type loopInfo struct {
	pressure  int   // about how many values are live at once, at most
	firstCall int32 // the position of the first call that is not cold
}

var infoPool ir.Pool[info]

func findLifetimes(f *ir.Func) *lifetimes {
	n := len(f.Blocks)
	l := &lifetimes{info: infoPool.Get(f.NumIDs()), start: make([]int32, n), end: make([]int32, n), liveIn: make([][]int32, n)}
	for id := range l.info {
		i := &l.info[id]
		i.family, i.slot, i.familySlot, i.liveInto, i.liveOutOf = int32(id), none, none, none, none
	}
	blockAt := l.findUses(f)
	l.findLiveIn(f, blockAt)
	l.findFamilies(f)
	l.measureLoops(f)
	return l
}

// eachUse calls visit for each use of a value that needs a place, in order of position.
func (l *lifetimes) eachUse(f *ir.Func, visit func(v *ir.Value, position int32)) {
	for _, b := range f.Blocks {
		use := func(args []*ir.Value, position int32) {
			for _, arg := range args {
				if arg.Block != nil {
					visit(arg, position)
				}
			}
		}
		for i, v := range b.Values {
			use(v.Args, l.start[b.Index]+1+int32(i))
		}
		use(b.End.Args, l.end[b.Index])
		for _, succ := range b.Succs {
			for _, phi := range succ.Phis {
				use(phi.Args[succ.Back:succ.Back+1], l.end[b.Index])
			}
		}
	}
}

func (l *lifetimes) findUses(f *ir.Func) []int32 {
	blockAt := make([]int32, 0, f.NumValues()+len(f.Blocks))
	for _, b := range f.Blocks {
		l.start[b.Index] = int32(len(blockAt))
		for range len(b.Values) + 2 {
			blockAt = append(blockAt, b.Index)
		}
		l.end[b.Index] = int32(len(blockAt) - 1)
	}
	l.eachUse(f, func(v *ir.Value, _ int32) { l.info[v.ID].endUse++ })
	total := int32(0)
	for id := range l.info {
		info := &l.info[id]
		info.firstUse, info.nextUse, info.endUse, total = total, total, total, total+info.endUse
	}
	l.uses = make([]int32, total)
	l.eachUse(f, func(v *ir.Value, position int32) {
		info := &l.info[v.ID]
		l.uses[info.endUse], info.last = position, position
		info.endUse++
	})
	return blockAt
}

func (l *lifetimes) usesOf(v *ir.Value) []int32 {
	return l.uses[l.info[v.ID].firstUse:l.info[v.ID].endUse]
}

// findLiveIn walks back from each use to the definition, so it costs no more than the size of its answer.
func (l *lifetimes) findLiveIn(f *ir.Func, blockAt []int32) {
	var work []*ir.Block
	for _, home := range f.Blocks {
		// About as much is live nearby as here, where all is known by now.
		expected := min(len(l.liveIn[home.Index])+8, 64)
		for v := range home.All {
			info := &l.info[v.ID]
			info.value = v
			for _, position := range l.usesOf(v) {
				work = append(work, f.Blocks[blockAt[position]])
			}
			for len(work) > 0 {
				b := work[len(work)-1]
				work = work[:len(work)-1]
				live := l.liveIn[b.Index]
				if b == home || len(live) > 0 && live[len(live)-1] == v.ID {
					continue
				}
				if len(live) == cap(live) && len(live) < expected/2 {
					live = append(make([]int32, 0, expected), live...)
				}
				l.liveIn[b.Index] = append(live, v.ID)
				for _, pred := range b.Preds {
					info.last, work = max(info.last, l.end[pred.Index]), append(work, pred.Block)
				}
			}
		}
	}
}

// liveAt yields the phis of b, and then the other values that are live at its start.
func (l *lifetimes) liveAt(b *ir.Block) iter.Seq[*ir.Value] {
	return func(yield func(*ir.Value) bool) {
		for _, phi := range b.Phis {
			if !yield(phi) {
				return
			}
		}
		for _, id := range l.liveIn[b.Index] {
			if !yield(l.info[id].value) {
				return
			}
		}
	}
}

// findFamilies joins each phi's arguments to it, and to those the values that they overwrite.
func (l *lifetimes) findFamilies(f *ir.Func) {
	join := func(v, to *ir.Value) {
		if v.Block != nil && l.info[v.ID].family == v.ID && l.info[to.ID].family != v.ID {
			l.info[v.ID].family, l.info[v.ID].feedsPhi = l.info[to.ID].family, to.Op == ir.Phi
		}
	}
	joinPhis := func(b *ir.Block) {
		for _, phi := range b.Phis {
			for _, arg := range phi.Args {
				if arg.Op != ir.Phi || !arg.Block.IsHeader() {
					join(arg, phi)
				}
			}
		}
	}
	// A loop's phis come first, because their moves run most often.
	for _, loop := range slices.Backward(f.Loops) {
		joinPhis(loop.Header)
	}
	for _, b := range slices.Backward(f.Blocks) {
		for _, v := range slices.Backward(b.Values) {
			if l.info[v.ID].family == v.ID {
				continue
			}
			for i, arg := range v.Args {
				if overwrites(v, i) && arg.Op != ir.Phi && len(l.usesOf(arg)) == 1 {
					join(arg, v)
					break
				}
			}
		}
		joinPhis(b)
	}
}

// familyOf returns the info of the member that holds the places of v's family.
func (l *lifetimes) familyOf(v *ir.Value) *info { return &l.info[l.info[v.ID].family] }

// overwrites reports whether a two-address instruction for v could have argument i as its destination.
func overwrites(v *ir.Value, i int) bool {
	switch {
	case v.Op == ir.Select, v.Op == ir.WithLoad:
		return i >= 2
	case v.Op.IsCommutative():
		// The other argument is already in the right place if it is a phi.
		return v.Args[1-i].Op != ir.Phi
	}
	return i == 0 && (v.Op.IsPure() && v.Op != ir.Address || v.Op == ir.SpendFuel)
}

// markLiveOut prepares liveAfter for positions in b.
func (l *lifetimes) markLiveOut(b *ir.Block) {
	l.current = b
	for _, succ := range b.Succs {
		for _, id := range l.liveIn[succ.Index] {
			l.info[id].liveOutOf = b.Index
		}
		for _, phi := range succ.Phis {
			l.info[phi.Args[succ.Back].ID].liveOutOf = b.Index
		}
	}
}

// nextUse returns the position of v's first use after now, which must never decrease.
func (l *lifetimes) nextUse(v *ir.Value, now int32) int32 {
	info := &l.info[v.ID]
	for ; info.nextUse < info.endUse; info.nextUse++ {
		if position := l.uses[info.nextUse]; position > now {
			return position
		}
	}
	return math.MaxInt32
}

func (l *lifetimes) liveAfter(v *ir.Value, now int32) bool {
	return l.info[v.ID].liveOutOf == l.current.Index || l.nextUse(v, now) <= l.end[l.current.Index]
}

// usesUpTo returns how many uses v has after now and up to end.
func (l *lifetimes) usesUpTo(v *ir.Value, now, end int32) int {
	from, _ := slices.BinarySearch(l.usesOf(v), now+1)
	to, _ := slices.BinarySearch(l.usesOf(v), end+1)
	return to - from
}

// distance estimates how soon after now, which is in b, v is used.
func (l *lifetimes) distance(v *ir.Value, b *ir.Block, now int32) int64 {
	const afterLoop = 1 << 32
	next := l.nextUse(v, now)
	loop := b.Loop
	if loop == nil || next <= l.end[loop.Last] {
		return int64(next - now)
	}
	if uses, top := l.usesOf(v), l.start[loop.Header.Index]; !loop.Contains(v.Block) {
		if i, _ := slices.BinarySearch(uses, top); i < len(uses) && uses[i] <= now {
			return int64(l.end[loop.Last] - now + uses[i] - top) // on the next iteration
		}
	}
	return afterLoop + int64(next-now)
}

func (l *lifetimes) measureLoops(f *ir.Func) {
	l.loops = make(map[*ir.Loop]*loopInfo, len(f.Loops))
	for _, loop := range f.Loops {
		l.loops[loop] = &loopInfo{firstCall: math.MaxInt32}
	}
	for _, b := range f.Blocks {
		if b.Loop != nil && !b.Cold {
			l.measureBlock(b, l.loops[b.Loop])
		}
	}
	for _, loop := range slices.Backward(f.Loops) {
		if inner, outer := l.loops[loop], l.loops[loop.Parent]; outer != nil {
			outer.pressure, outer.firstCall = max(outer.pressure, inner.pressure), min(outer.firstCall, inner.firstCall)
		}
	}
	for id := range l.info {
		l.info[id].nextUse, l.info[id].liveOutOf = l.info[id].firstUse, none
	}
}

func (l *lifetimes) measureBlock(b *ir.Block, loop *loopInfo) {
	l.markLiveOut(b)
	live := len(l.liveIn[b.Index]) + len(b.Phis)
	loop.pressure = max(loop.pressure, live)
	for i, v := range b.Values {
		now := l.start[b.Index] + 1 + int32(i)
		if v.Op.IsCall() {
			loop.firstCall = min(loop.firstCall, now)
		}
		for j, arg := range v.Args {
			if arg.Block != nil && !l.liveAfter(arg, now) && slices.Index(v.Args, arg) == j {
				live--
			}
		}
		if v.Op.HasResult() {
			live++
		}
		loop.pressure = max(loop.pressure, live)
	}
}
