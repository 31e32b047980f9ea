package passes

import (
	"slices"

	"github.com/bpfvm/bpfvm/internal/engine/compiler/ir"
	"github.com/bpfvm/bpfvm/isa"
)

// How many tests a table must replace to win on keys that vary. One that leaves no branch nearly
// always does. Any other branches later than the tree's first test did, the more so if the key is
// hashed, and a jump through a table takes longer than a branch to recover from a misprediction.
const (
	minForks     = 3
	minTestForks = 4
	minJumpForks = 12
	hashedFactor = 2
)

const (
	// maxColumns is how many constants one way out may look up.
	maxColumns = 4
	// maxAttempts is how many trees a fork is tried in. One that is too sparse may have parts that are not.
	maxAttempts = 3
)

// switches replaces a tree of comparisons on one value with a table. The tree's leaves
// fall into classes, within which they differ only in constants, and those are looked
// up. One class then needs no branch, two need one, and more need a jump table.
func switches(f *ir.Func) (changed bool) {
	var t tree
	var attempts []uint8 // by block
	for _, b := range f.Blocks {
		if attempts != nil && attempts[b.Index] >= maxAttempts {
			continue
		}
		if t.grow(b); len(t.forks) < minForks {
			continue
		}
		if attempts == nil {
			attempts = make([]uint8, len(f.Blocks))
		}
		spent := uint8(1)
		if replaceTree(f, &t) {
			spent, changed = maxAttempts, true
		}
		for _, fork := range t.forks {
			attempts[fork.Index] += spent
		}
	}
	if changed {
		f.Tidy()
		flow(f)
	}
	return changed
}

// A class is the leaves that go to one block, and bring it the same values but for constants.
type class struct {
	first  *leaf
	varies []int // the phis whose constants differ
	// least and greatest bound the leaves' least, and uncounted is how far any one's most is above it.
	least, greatest, uncounted uint64
}

func (cl *class) admits(l *leaf) bool {
	return l.to == cl.first.to && slices.EqualFunc(l.args, cl.first.args, func(a, b *ir.Value) bool {
		return a == b || a.Op == ir.Const && b.Op == ir.Const
	})
}

func classify(rows []*leaf) (classes []class) {
	for i, l := range rows {
		if i > 0 && l == rows[i-1] {
			continue
		}
		if l.class = slices.IndexFunc(classes, func(c class) bool { return c.admits(l) }); l.class < 0 {
			l.class, classes = len(classes), append(classes, class{first: l, least: l.least})
		}
		c := &classes[l.class]
		c.least, c.greatest, c.uncounted = min(c.least, l.least), max(c.greatest, l.least), max(c.uncounted, l.most-l.least)
		for phi, arg := range l.args {
			if arg != c.first.args[phi] && !slices.Contains(c.varies, phi) {
				c.varies = append(c.varies, phi)
			}
		}
	}
	return classes
}

func replaceTree(f *ir.Func, t *tree) bool {
	t.findSpans()
	table := t.tabulate()
	if table == nil {
		return false
	}
	classes := classify(table.rows)
	if !worthTabulating(f, t, table, classes) {
		return false
	}
	root := t.forks[0].Block
	c := &ir.Cursor{Func: f, Block: root, Pos: root.End.Pos}
	for _, fork := range t.forks[1:] {
		moveValues(c, fork.Block)
	}
	if t.count != nil {
		t.count.Remove()
	}
	f.Disconnect(root)
	row, ways := table.row(c), table.column(func(l *leaf) uint64 { return uint64(l.class) })
	switch len(classes) {
	case 1:
		c.End(ir.Jump, 0)
	case 2:
		c.End(ir.Branch, 32, lookUpIn(c, ways, row), c.Const(0)).Cond = isa.JumpEq
	default:
		successors := make([]byte, len(ways))
		for i, way := range ways {
			successors[i] = byte(way)
		}
		c.End(ir.Switch, 64, row).Aux = f.AddTable(successors)
	}
	for i := range classes {
		c.Block = f.NewBlock()
		f.Connect(root, c.Block)
		classes[i].emit(c, table, row)
	}
	return true
}

func worthTabulating(f *ir.Func, t *tree, table *table, classes []class) bool {
	if slices.ContainsFunc(classes, func(c class) bool { return len(c.varies) > maxColumns || c.uncounted > c.least }) {
		return false
	}
	forks := len(t.forks)
	if table.multiplier != 0 {
		forks /= hashedFactor
	}
	switch len(classes) {
	case 1:
		return true
	case 2:
		return forks >= minTestForks
	}
	// Hardened code has no jump that a guest could train to go astray.
	return forks >= minJumpForks && !isHardened(f)
}

// emit fills the block through which the class leaves.
func (cl *class) emit(c *ir.Cursor, t *table, row *ir.Value) {
	lookUp := func(of func(*leaf) uint64) *ir.Value {
		return lookUpIn(c, t.column(func(l *leaf) uint64 {
			if l.class != cl.first.class {
				return 0
			}
			return of(l)
		}), row)
	}
	if cl.least > 0 {
		c.EmitAux(ir.Count, 0, cl.least).Uncounted = uint16(cl.uncounted)
	}
	if cl.greatest > cl.least {
		c.EmitAux(ir.Charge, 0, cl.greatest-cl.least, lookUp(func(l *leaf) uint64 { return l.least - cl.least }))
	}
	to := cl.first.to
	for i, phi := range to.Phis {
		arg := cl.first.args[i]
		if slices.Contains(cl.varies, i) {
			arg = lookUp(func(l *leaf) uint64 { return l.args[i].Aux })
		}
		phi.Args = append(phi.Args, arg)
	}
	c.End(ir.Jump, 0)
	c.Block.Cold = to.Cold
	c.Connect(c.Block, to)
}
