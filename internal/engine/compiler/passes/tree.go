package passes

import (
	"math/bits"
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// This file is the part of switches that finds out what a tree of comparisons does.

const (
	// maxForks keeps the number of a successor within a byte.
	maxForks = 255
	// maxSpeculated is how many values of a tree, beyond its tests, may be computed on every path instead of some.
	maxSpeculated = 4
	// A path is followed past so many blocks that only jump, each with so many phis at most.
	maxSkipped, maxSkippedPhis = 3, 4
)

// A key is what a tree decides by: the low bits of x that are in mask.
type key struct {
	x    *ir.Value
	mask uint64
}

// A fork is a block that ends by comparing (key + offset) & kept with a constant.
type fork struct {
	*ir.Block
	offset, kept uint64
	before       ran // since the root
	// next holds for each successor the number of a fork, or the complement of that of a leaf.
	next [2]int
}

// ran bounds how many of the guest's instructions have run.
type ran struct{ least, most uint64 }

func (r ran) with(count *ir.Value) ran {
	return ran{r.least + count.Aux, r.most + count.Aux + uint64(count.Uncounted)}
}

func (r ran) through(b *ir.Block) ran {
	for _, v := range b.Values {
		if v.Op == ir.Count {
			r = r.with(v)
		}
	}
	return r
}

func (r ran) or(other ran) ran { return ran{min(r.least, other.least), max(r.most, other.most)} }

// A leaf is a way out of a tree.
type leaf struct {
	to   *ir.Block
	args []*ir.Value // for its phis
	ran
	class int // set by classify
}

func (l *leaf) doesAs(other *leaf) bool { return l.to == other.to && slices.Equal(l.args, other.args) }

// A span is the keys from first to last, which all lead to one leaf.
type span struct {
	first, last uint64
	*leaf
}

// A tree is a root, which is its first fork, and the forks on the same key that nothing else leads to.
type tree struct {
	key
	count *ir.Value // the root's last, or nil. Each leaf takes it over, so that it may leave more uncounted.
	forks []fork
	spans []span // in order, and with every key
}

// forkOf matches a block that ends as a fork does.
func forkOf(b *ir.Block) (f fork, k key, ok bool) {
	test := b.End
	if test.Op != ir.Branch || test.Cond == isa.JumpSet || test.Args[1].Op != ir.Const || b.Cold ||
		b.Loop != nil && b.Loop.Header.Trips != 0 && exits(b, b.Loop) { // which must stay a Branch
		return f, k, false
	}
	x, kept := test.Args[0], ir.Mask(test.Width)
	if sum, mask, masks := x.WithConst(ir.And, 64); masks && mask&(mask+1) == 0 && sum.Op == ir.Add && sum.Args[1].Op == ir.Const {
		x, kept = sum, kept&mask
	}
	var offset uint64
	if y, c, adds := x.WithConst(ir.Add, x.Width); adds {
		x, offset, kept = y, c, kept&ir.Mask(x.Width)
	}
	return fork{Block: b, offset: offset, kept: kept}, key{x, kept & (1<<bits.Len64(possibleBits(x)) - 1)}, true
}

// way returns which successor a key leads to.
func (f *fork) way(key uint64) int {
	if test := f.End; ir.Holds(test.Cond, test.Width, (key+f.offset)&f.kept, test.Args[1].Aux) {
		return 0
	}
	return 1
}

// grow makes t the tree that starts at root, if there is one, apart from its spans.
func (t *tree) grow(root *ir.Block) {
	t.forks = t.forks[:0]
	first, k, ok := forkOf(root)
	if !ok {
		return
	}
	t.key, t.forks = k, append(t.forks, first)
	early := 0
	for i := 0; i < len(t.forks); i++ {
		for way, succ := range t.forks[i].Succs {
			t.forks[i].next[way] = -1
			if len(succ.Preds) != 1 || len(succ.Phis) > 0 || succ.Loop != root.Loop || len(t.forks) == maxForks {
				continue
			}
			f, k, ok := forkOf(succ.Block)
			if !ok || k != t.key {
				continue
			}
			cost := speculated(succ.Block)
			if f.before = t.forks[i].before.through(succ.Block); early+cost <= maxSpeculated && f.before.most <= maxCount {
				t.forks[i].next[way] = len(t.forks)
				t.forks, early = append(t.forks, f), early+cost
			}
		}
	}
}

// speculated returns how many of b's values would be left without its test, or too many if some cannot move.
func speculated(b *ir.Block) (cost int) {
	tested := b.End.Args[0]
	for _, v := range b.Values {
		switch {
		case v.Op == ir.Count:
		case !isCheap(v):
			return maxSpeculated + 1
		case v.Uses > 1 || v != tested && !slices.Contains(tested.Args, v):
			cost++
		}
	}
	return cost
}

// isCheap reports whether v may be computed where it is not needed.
func isCheap(v *ir.Value) bool { return v.Op.IsPure() && !isDivision(v) }

// findSpans tries one key between each two at which some test changes its answer.
func (t *tree) findSpans() {
	var leaves []*leaf
	var start ran
	if t.count = firstCount(slices.Backward(t.forks[0].Values)); t.count != nil {
		start = start.with(t.count)
	}
	edges := []uint64{0}
	for i := range t.forks {
		f := &t.forks[i]
		for way, next := range f.next {
			if next < 0 {
				f.next[way], leaves = ^len(leaves), append(leaves, leafOf(f, way, start))
			}
		}
		c := f.End.Args[1].Aux
		for _, edge := range [...]uint64{c, c + 1, 0, 1 << (f.End.Width - 1)} {
			if edge = (edge - f.offset) & f.kept; edge <= t.mask {
				edges = append(edges, edge)
			}
		}
	}
	slices.Sort(edges)
	t.spans = t.spans[:0]
	for _, first := range slices.Compact(edges) {
		at := 0
		for at >= 0 {
			at = t.forks[at].next[t.forks[at].way(first)]
		}
		if n := len(t.spans); n > 0 {
			if t.spans[n-1].leaf == leaves[^at] {
				continue
			}
			t.spans[n-1].last = first - 1
		}
		t.spans = append(t.spans, span{first, t.mask, leaves[^at]})
	}
}

// leafOf follows one of f's edges to where something happens.
func leafOf(f *fork, way int, start ran) *leaf {
	edge, from := f.Succs[way], f.Block
	l := &leaf{ran: ran{start.least + f.before.least, start.most + f.before.most}}
	for skipped := 0; ; skipped++ {
		args := make([]*ir.Value, len(edge.Phis))
		for i, phi := range edge.Phis {
			if args[i] = phi.Args[edge.Back]; l.to != nil && args[i].Op == ir.Phi && args[i].Block == l.to {
				args[i] = l.args[slices.Index(l.to.Phis, args[i])]
			}
		}
		l.to, l.args = edge.Block, args
		if skipped == maxSkipped || from.Retreats(l.to) || !onlyJumps(l.to) || l.through(l.to).most > start.most+maxCount {
			return l
		}
		l.ran, from, edge = l.through(l.to), l.to, l.to.Succs[0]
	}
}

// onlyJumps reports whether b does nothing but hand values to the phis of a block that starts no loop.
func onlyJumps(b *ir.Block) bool {
	if len(b.Succs) != 1 || len(b.Values) > 1 || len(b.Values) == 1 && b.Values[0].Op != ir.Count || len(b.Phis) > maxSkippedPhis {
		return false
	}
	next := b.Succs[0]
	for _, phi := range b.Phis {
		uses := phi.Uses
		for _, user := range next.Phis {
			if user.Args[next.Back] == phi {
				uses--
			}
		}
		if uses != 0 {
			return false
		}
	}
	return !b.IsHeader() && !next.IsHeader() && !b.Retreats(next.Block)
}
