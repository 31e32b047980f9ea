package passes

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/internal/engine/sandbox"
)

// reach is how far back, in values and blocks, number looks. Reusing an older value would
// only trade an instruction for a spill, and the limit also bounds how many values
// are live at once, which keeps register allocation linear.
const reach = 400

var entryPool ir.Pool[entry]

// number reuses a value, or a check, in place of an equal one that it dominates.
func number(f *ir.Func) (changed bool) {
	table := valueTable(entryPool.Get(1 << bits.Len(uint(2*min(f.NumValues(), reach)))))
	defer entryPool.Put(table)
	clock := &epochs{atEnd: make([]int32, len(f.Blocks)), quiet: loopsWithout(f, endsEpoch)}
	place := int32(0)
	for _, b := range f.Blocks {
		clock.enter(b)
		if b.IsHeader() {
			changed = mergeEqualPhis(b.Phis) || changed
		}
		place++
		for _, v := range b.Values {
			v.Resolve()
			if endsEpoch(v) {
				clock.begin()
			}
			if !v.Op.IsPure() && v.Op != ir.LoadStable && v.Op != ir.Guard && v.Op != ir.Speculate {
				continue
			}
			place++
			switch earlier := table.find(entry{v, place, clock.now}); {
			case earlier == nil:
			case v.Op == ir.Speculate && f.Extent(v) > f.Extent(earlier):
				// Equal limits do not make equal checks: every size that is too large for the speculated region has the limit 0.
			case v.Op == ir.Guard:
				v.Remove()
				changed = true
			default:
				v.Replace(earlier)
				changed = true
			}
		}
		clock.atEnd[b.Index] = clock.now
	}
	return changed
}

// mergeEqualPhis replaces each phi that has the same arguments as an earlier one.
// clang often gives a loop two copies of its counter.
func mergeEqualPhis(phis []*ir.Value) (merged bool) {
	for i, phi := range phis {
		phi.Resolve()
		for _, earlier := range phis[:i] {
			if earlier.Op == ir.Phi && slices.Equal(earlier.Args, phi.Args) {
				phi.Replace(earlier)
				merged = true
				break
			}
		}
	}
	return merged
}

// valueTable is a hash table that forgets: an entry gives way once it is the oldest of its bucket.
type valueTable []entry

type entry struct {
	value        *ir.Value
	place, epoch int32
}

// find returns an earlier value that can stand for e's, or else remembers e.
func (t valueTable) find(e entry) *ir.Value {
	const ways = 4
	bucket := t[hash(e.value)&uint64(len(t)-1)&^(ways-1):][:ways]
	oldest := &bucket[0]
	for i := range bucket {
		old := &bucket[i]
		if old.value != nil && e.place-old.place <= reach && old.epoch == e.epoch && same(old.value, e.value) &&
			old.value.Block.Dominates(e.value.Block) {
			return old.value
		}
		if old.place < oldest.place {
			oldest = old
		}
	}
	*oldest = e
	return nil
}

func hash(v *ir.Value) uint64 {
	h, args := uint64(v.Op)<<56^uint64(v.Width)<<48^v.Aux, v.Args
	if v.Op == ir.Guard {
		h, args = 0, args[:2]
	}
	for _, arg := range args {
		spread := uint64(arg.ID) * sandbox.Mixer
		h += spread ^ spread>>29 // a sum, so that order does not matter
	}
	return h * sandbox.Mixer >> 40
}

func same(a, b *ir.Value) bool {
	if a.Op == ir.Guard && b.Op == ir.Guard {
		// The rest only words the fault, which the first of the two would have had.
		return a.Cond == b.Cond && a.Args[0] == b.Args[0] && a.Args[1] == b.Args[1]
	}
	if a.Op != b.Op || a.Width != b.Width || a.Aux != b.Aux || a.Cond != b.Cond || a.Flags != b.Flags {
		return false
	}
	if a.Op.IsCommutative() && a.Args[0] == b.Args[1] && a.Args[1] == b.Args[0] {
		return true
	}
	return slices.Equal(a.Args, b.Args)
}

// epochs divides a function at whatever can change the region table. Two points
// in one epoch have no such thing between them. Calls also clobber every register,
// so even a pure value is better computed again than kept across one.
type epochs struct {
	now, last int32
	atEnd     []int32 // by block
	quiet     map[*ir.Loop]bool
}

func endsEpoch(v *ir.Value) bool { return v.Op.IsCall() || v.Op == ir.Store && v.Flags&ir.Remaps != 0 }

func (e *epochs) enter(b *ir.Block) {
	if b.Idom == nil {
		return
	}
	e.now = e.atEnd[b.Idom.Index]
	for _, pred := range b.Preds {
		if b.IsHeader() && e.quiet[b.Loop] && b.Loop.Contains(pred.Block) {
			continue
		}
		if pred.Retreats(b) || e.atEnd[pred.Index] != e.now {
			e.begin()
			return
		}
	}
}

func (e *epochs) begin() {
	e.last++
	e.now = e.last
}
